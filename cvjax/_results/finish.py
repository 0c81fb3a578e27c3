"""The one path from an estimand's answers, through the findings and the fallback, to a result."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks.identity import z_scores_of
from cvjax._checks.integrands import IntegrandChecks
from cvjax._checks.tails import rare_events
from cvjax._data.report import Report
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response, respond, with_leak
from cvjax._runtime.alarms import (
    Alarm,
    CVJaxWarning,
    FallbackWarning,
    SteinWarning,
    TailWarning,
    findings,
    nan_if_failed,
)
from cvjax._runtime.arrays import constant, namespace, with_dtype

_NOT_POSITIVE = (
    "The controlled {} is not positive for {{quantities}}, so the plain estimate is used there. A "
    "few draws dominate: use more, or a lower order."
)
_HEAVY = (
    "A few draws in a heavy tail dominate {quantities} (Pareto k up to {index:.2f}), so the error "
    "bar may be far too small, and above k = 1 there is no mean at all. Report quantiles or a log "
    "instead, or take far more draws. With `log_weights`, widen the proposal."
)
# Below the tail index `_LIGHT`, even the fourth moment exists. A fit that leaves less than the
# share `_EXACT` of the variance is exact, as far as float32 can tell.
_LIGHT, _EXACT = 0.25, 1e-6
_FAR = (
    "The controls move {quantities} by far more than the plain error allows, so the draws have "
    "missed a part of the posterior, such as the neck of a funnel. The error bar there reaches the "
    "plain estimate. Look for divergences, and sample with smaller steps or in another form."
)
# Chance exceeds this many standard errors once in a million, so even a table of thousands of rows
# seldom raises a false alarm.
_MOST_ERRORS = 5
_DISCRETE = (
    "Many draws of {quantities} share a value, so there is no density to find. Ask for a "
    "`probability` instead, or for the density of a continuous quantity behind it."
)
_TWO_MODES = (
    "The density of {quantities} has more than one mode. The interval is the shortest single one, "
    "and may span a valley or leave out a mode. Look at `cvjax.plot.density`, and report each mode."
)
_OVERFLOW = (
    "`method` gave a result that is not finite although the inputs are, most likely by overflow. "
    "Turn on `jax_enable_x64`, rescale the draws, or use a lower order."
)


def finish(
    answers: Answers,
    checks: IntegrandChecks,
    report: Report,
    alarms: list[Alarm],
    stein: tuple[Float[Array, "..."], float],
    response: Response,
    dtype: Any,
) -> tuple[Estimate, list[Alarm]]:
    """An estimate shaped (rows, columns), and all its alarms, which are yet to be raised.

    `stein` has the z-scores of Stein's identity, and their limit.
    """
    controlled, plain, centre, scale, sources, rare, undefined, positive, *_ = answers
    xp, shape, leading = namespace(controlled), sources.shape[:2], sources[..., 0].ravel()
    rare = checks.rare[sources].any(-1).ravel() if rare is None else rare
    alarms = [*alarms, rare_events(rare.reshape(shape).any(1)), *report.alarms, *checks.alarms]

    if response is not Response.IGNORE:
        controlled, alarms = with_leak(controlled, plain, checks.effective_draws[leading], alarms)
    controlled, failed = respond(response, controlled, plain, rare, alarms)
    replaced = failed & (response in (Response.PLAIN, Response.AVOID))
    if undefined is not None:
        undefined = undefined & ~replaced
        facts = {"quantities": undefined.reshape(shape).any(1)}
        alarms.append(
            Alarm(undefined.any(), _NOT_POSITIVE.format(positive), FallbackWarning, facts)
        )
        controlled = jax.tree.map(lambda a, b: xp.where(undefined, a, b), plain, controlled)
    alarms += _of_shape(answers, failed.reshape(shape).any(1))
    excused = checks.heavy[leading] | failed
    controlled, alarm = _with_unseen_mass(controlled, plain, excused, response, dtype)
    alarms.append(alarm)
    # The value must not depend on its error bar, so that XLA can drop an error bar that is unused.
    of_values = [*alarms, _overflow(controlled.value)]
    alarms = [*of_values, _overflow(controlled.variance)]
    alarms.append(_heavy_tail(checks.heavy[leading] & ~rare, controlled, plain))

    def restore(mean: Mean) -> tuple[Array, Array]:
        value = centre + scale * mean.value
        # No estimate of a varying integrand is better than its own rounding.
        rounding = np.finfo(dtype).eps * xp.where(plain.variance > 0, 4 * scale + abs(value) / 2, 0)
        stderr = xp.hypot(scale * xp.sqrt(mean.variance), rounding)
        return nan_if_failed(of_values, value), nan_if_failed(alarms, constant(stderr))

    details, members = jax.tree.map(lambda x: x[leading], (report.details, report.members))
    members = {name: xp.where(replaced, name == "plain", x) for name, x in members.items()}
    tail_k = nan_if_failed(alarms, xp.asarray(controlled.tail_k))
    fields: dict[str, Any] = dict(zip(("value", "stderr"), restore(controlled)))
    fields |= dict(zip(("plain", "plain_stderr"), restore(plain)))
    fields |= {"dof": controlled.dof, "plain_dof": plain.dof, "tail_k": tail_k, "_failed": failed}
    fields |= {"details": details, "members": members}
    found = findings(alarms)
    found["fallback"] = replaced.any() | found.get("fallback", np.False_)
    result = Estimate(
        **jax.tree.map(lambda x: x.reshape(shape), fields),
        history=report.history,
        stein_statistic=nan_if_failed(alarms, abs(stein[0]).max(initial=0)),
        stein_threshold=stein[1],
        method="",
        findings=found,
        _response=response,
    )
    return with_dtype(result, dtype), alarms


def _of_shape(answers: Answers, failed: Bool[Array, " rows"]) -> list[Alarm]:
    """Alarms for atoms and for two modes. Controls that failed a check do not count for modes."""
    alarms = []
    if answers.discrete is not None:
        alarms.append(
            Alarm(answers.discrete.any(), _DISCRETE, facts={"quantities": answers.discrete})
        )
    if answers.two_modes is not None:
        found = (answers.two_modes[0] & ~failed) | answers.two_modes[1]
        alarms.append(
            Alarm(found.any(), _TWO_MODES, CVJaxWarning, {"quantities": found}, "two_modes")
        )
    return alarms


def _overflow(array: Array) -> Alarm:
    return Alarm(~namespace(array).isfinite(array).all(), _OVERFLOW, FloatingPointError)


def _with_unseen_mass(
    controlled: Mean, plain: Mean, excused: Bool[Array, " answers"], response: Response, dtype: Any
) -> tuple[Mean, Alarm]:
    """Warn, and widen the error bar, where the controlled mean is far from the plain one.

    The gap is the control's average, which should be zero, so it is a searching test of the draws.
    If they fail it, the control has extrapolated across a region that they missed, and can be
    trusted only if it is exact. Answers with a heavy tail or a failed check are `excused`, since
    they have their own warnings.
    """
    xp, gap = namespace(controlled, plain), plain.value - controlled.value
    rounding = np.finfo(dtype).eps
    test = Mean(gap, plain.variance + controlled.variance + (100 * rounding) ** 2, plain.dof)
    far = (abs(z_scores_of(test)) > _MOST_ERRORS) & ~excused
    far &= controlled.variance > rounding * plain.variance
    if response is not Response.IGNORE:
        variance = xp.where(far, controlled.variance + gap**2, controlled.variance)
        controlled = dataclasses.replace(controlled, variance=variance)
    return controlled, Alarm(far.any(), _FAR, SteinWarning, {"quantities": far}, "far_from_plain")


def _heavy_tail(heavy: Bool[Array, " answers"], controlled: Mean, plain: Mean) -> Alarm:
    """The alarm for an integrand's heavy tail, unless the control has removed that tail.

    A tail in the residuals alone raises no alarm. It comes from the control's extrapolation, which
    the error bar allows for.
    """
    xp = namespace(controlled)
    light = xp.asarray(controlled.tail_k) < _LIGHT
    heavy = heavy & ~light & ~(controlled.variance < _EXACT * plain.variance)
    index = xp.maximum(plain.tail_k, controlled.tail_k)
    facts = {"quantities": heavy, "index": xp.where(heavy, index, 0).max()}
    return Alarm(heavy.any(), _HEAVY, TailWarning, facts, "heavy_tail")
