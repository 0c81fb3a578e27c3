"""From means in standard units to an `Estimate` in the user's."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._checks.survey import Survey
from cvjax._data.report import Report
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.controlled import in_a_funnel
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import epsilon, safe_divide
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response, respond, with_leak
from cvjax._runtime.alarms import (
    Alarm,
    FallbackWarning,
    TailWarning,
    any_raised,
    findings,
    nan_if_failed,
)
from cvjax._runtime.arrays import constant, namespace, to_host, with_dtype

_NOT_POSITIVE = (
    "The controlled mean of exp(`log_f`) is not positive for integrand {integrand}, so it has no "
    "log, and the plain mean is used there. A few draws dominate: use more, or a lower order."
)
_HEAVY = (
    "A few draws in a heavy tail rule {quantities} (Pareto k up to {index:.2f}), so the error bar "
    "may be far too small, and above k = 1 there is no mean at all. Report quantiles or a log "
    "instead, or take far more draws. With `log_weights`, widen the proposal."
)
# Below this tail index, even the fourth moment exists. With this share of the variance left, a fit
# is exact for all that float32 can tell.
_LIGHT, _EXACT = 0.25, 1e-6
_OVERFLOW = (
    "`method` gave a result that is not finite although the inputs are, most likely by overflow. "
    "Turn on `jax_enable_x64`, rescale the draws, or use a lower order."
)


class Units(NamedTuple):
    """A mean m stands for `centre + scale * m`, or for its log plus `log_factor`.

    The type of `scale` is that of the result. The integrands come in runs of `targets`.
    """

    centre: Float[Array, " k"]
    scale: Float[Array, " k"]
    output: Layout
    log_factor: Float[Array, " k"] | None = None
    targets: int = 1


def finish(
    controlled: Mean,
    survey: Survey,
    units: Units,
    report: Report,
    alarms: list[Alarm],
    response: Response,
) -> tuple[Estimate, list[Alarm]]:
    """The estimate, and all its alarms, which are yet to be raised."""
    dtype, eps = units.scale.dtype, epsilon(units.scale)
    controlled, survey, units, report, alarms = to_host((controlled, survey, units, report, alarms))
    xp, plain, (centre, scale, output, log_factor, _) = namespace(controlled), survey.plain, units
    alarms = [*alarms, *report.alarms, *survey.alarms]
    if controlled.tail_k is None:
        controlled = dataclasses.replace(controlled, tail_k=plain.tail_k)
    controlled = in_a_funnel(
        controlled, plain, any_raised(x for x in alarms if x.finding == "funnel")
    )
    if response is not Response.IGNORE:
        controlled, alarms = with_leak(controlled, plain, alarms)
    controlled, failed = respond(response, controlled, survey, alarms, units.targets)
    replaced = failed & (response in (Response.PLAIN, Response.AVOID))

    finite = xp.isfinite(controlled.value + controlled.variance).all()
    alarms += [Alarm(~finite, _OVERFLOW, FloatingPointError), _heavy_tail(survey, controlled)]
    if log_factor is not None:
        unusable = (centre + scale * controlled.value <= 0) & (centre > 0)
        facts = {"integrand": xp.argmax(unusable)}
        alarms.append(Alarm(unusable.any(), _NOT_POSITIVE, FallbackWarning, facts))
        controlled = jax.tree.map(lambda a, b: xp.where(unusable, a, b), plain, controlled)

    def restore(mean: Mean) -> tuple[Array, Array]:
        value = centre + scale * mean.value
        # No estimate of a varying integrand is better than its own rounding.
        rounding = eps * (4 * scale + abs(value) / 2) * (plain.variance > 0)
        stderr = xp.hypot(scale * xp.sqrt(mean.variance), rounding)
        if log_factor is not None:
            value, stderr = xp.log(value) + log_factor, safe_divide(stderr, value)
            stderr = xp.hypot(stderr, xp.where(stderr > 0, eps * value / 2, 0))
        return nan_if_failed(alarms, value), nan_if_failed(alarms, constant(stderr))

    members = {name: xp.where(replaced, name == "plain", x) for name, x in report.members.items()}
    choices = constant((report.details, members))
    tail_k = nan_if_failed(alarms, xp.asarray(controlled.tail_k))
    flat = (
        *restore(controlled),
        *restore(plain),
        controlled.dof,
        plain.dof,
        *choices,
        tail_k,
        failed,
    )
    *fields, tail_k, failed = jax.tree.map(output.unflatten, flat)
    found = findings(alarms)
    found["fallback"] = replaced.any() | found.get("fallback", np.False_)
    rest = report.history, nan_if_failed(alarms, survey.statistic), survey.threshold, "", tail_k
    result = Estimate(*[*fields, *rest, found], _failed=failed, _response=response)
    return with_dtype(result, dtype), alarms


def _heavy_tail(survey: Survey, controlled: Mean) -> Alarm:
    """A heavy tail does no harm if the control has removed it.

    Nor does one that only the residuals have. That is the control's extrapolation, which the error
    bar allows for.
    """
    xp = namespace(controlled)
    light = xp.asarray(controlled.tail_k) < _LIGHT
    heavy = survey.heavy & ~survey.rare & ~light
    heavy = heavy & ~(controlled.variance < _EXACT * survey.plain.variance)
    index = xp.maximum(survey.plain.tail_k, controlled.tail_k)
    facts = {"quantities": heavy, "index": xp.where(heavy, index, 0).max()}
    return Alarm(heavy.any(), _HEAVY, TailWarning, facts, "heavy_tail")
