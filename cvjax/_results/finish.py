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
from cvjax._runtime.alarms import Alarm, FallbackWarning, nan_if_failed
from cvjax._runtime.compile import compiled_quickly

_NOT_POSITIVE = (
    "The controlled mean of exp(`log_f`) is not positive for integrand {integrand}, so it has no "
    "log, and the plain mean is used there. A few draws dominate: use more, or a lower order."
)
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
    identity = nan_if_failed(alarms, survey.statistic), survey.threshold
    return Estimate(
        *[*jax.tree.map(output.unflatten, flat), report.history, *identity, description]
    ), alarms
