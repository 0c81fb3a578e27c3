"""From means in standard units to an `Estimate` in the user's."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cvjax._checks.survey import Survey
from cvjax._data.report import Report
from cvjax._error_bars.batches import Mean
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import epsilon, safe_divide
from cvjax._results.estimate import Estimate
from cvjax._runtime.alarms import Alarm, FallbackWarning, TailWarning, findings, nan_if_failed
from cvjax._runtime.compile import compiled_quickly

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


@compiled_quickly
def finish(
    controlled: Mean,
    survey: Survey,
    units: tuple[Array, Array, Array | None],
    report: Report,
    alarms: list[Alarm],
    output: Layout,
    description: str,
) -> tuple[Estimate, list[Alarm]]:
    """`units` holds the centre, the scale and, for a result on the log scale, the log factor."""
    (centre, scale, log_factor), plain = units, survey.plain
    finite = jnp.isfinite(controlled.value + controlled.variance).all()
    alarms = [
        *alarms,
        *report.alarms,
        *survey.alarms,
        Alarm(~finite, _OVERFLOW, FloatingPointError),
    ]
    index = plain.tail_k if controlled.tail_k is None else controlled.tail_k
    controlled = Mean(controlled.value, controlled.variance, controlled.dof, index)
    alarms.append(_heavy_tail(survey, controlled))
    if log_factor is not None:
        unusable = (centre + scale * controlled.value <= 0) & (centre > 0)
        facts = {"integrand": jnp.argmax(unusable)}
        alarms.append(Alarm(unusable.any(), _NOT_POSITIVE, FallbackWarning, facts))
        controlled = jax.tree.map(lambda a, b: jnp.where(unusable, a, b), plain, controlled)

    def restore(mean: Mean) -> tuple[Array, Array]:
        value = centre + scale * mean.value
        stderr = scale * jnp.sqrt(mean.variance)
        # No estimate of a varying integrand is better than its own rounding.
        rounding = epsilon(value) * (4 * scale + jnp.abs(value) / 2) * (plain.variance > 0)
        stderr = jnp.hypot(stderr, rounding)
        if log_factor is not None:
            value, stderr = jnp.log(value) + log_factor, safe_divide(stderr, value)
        return nan_if_failed(alarms, value), nan_if_failed(alarms, jax.lax.stop_gradient(stderr))

    flat = (
        *restore(controlled),
        *restore(plain),
        controlled.dof,
        plain.dof,
        *jax.lax.stop_gradient((report.details, report.members)),
    )
    fields = jax.tree.map(output.unflatten, flat)
    statistic = nan_if_failed(alarms, survey.statistic)
    found = findings(alarms)
    found["stein"] = (statistic > survey.threshold) | found.get("stein", False)
    tail_k = output.unflatten(nan_if_failed(alarms, jnp.asarray(controlled.tail_k)))
    rest = report.history, statistic, survey.threshold, description, tail_k, found
    return Estimate(*[*fields, *rest]), alarms


def _heavy_tail(survey: Survey, controlled: Mean) -> Alarm:
    """A heavy tail does no harm if the control has removed it.

    Nor does one that only the residuals have. That is the control's extrapolation, which the error
    bar allows for.
    """
    index = jnp.asarray(controlled.tail_k)
    removed = (index < _LIGHT) | (controlled.variance < _EXACT * survey.plain.variance)
    heavy = survey.heavy & ~removed
    facts = {
        "quantities": heavy,
        "index": jnp.where(heavy, jnp.asarray(survey.plain.tail_k), 0).max(),
    }
    return Alarm(heavy.any(), _HEAVY, TailWarning, facts, "heavy_tail")
