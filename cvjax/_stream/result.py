"""From a stream's sums to an `Estimate`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.polynomial import count_terms
from cvjax._bases.regression import Moments
from cvjax._checks.chains import divergent
from cvjax._checks.identity import threshold, z_scores_of
from cvjax._checks.integrands import IntegrandChecks
from cvjax._checks.tails import too_few
from cvjax._data.report import Report
from cvjax._error_bars.answers import as_they_are
from cvjax._error_bars.batches import Batches, Mean, allow_for_spread
from cvjax._error_bars.pareto import has_heavy_tail, is_heavy
from cvjax._error_bars.residuals import Residuals
from cvjax._fits.base import Solution
from cvjax._fits.least_squares import LeastSquares, too_few_distinct
from cvjax._methods.linear import apply_fits
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response
from cvjax._results.finish import finish
from cvjax._results.reply import reshaped
from cvjax._runtime.alarms import Alarm, PrecisionWarning, SteinWarning
from cvjax._runtime.arrays import constant
from cvjax._runtime.compile import compiled
from cvjax._stream.columns import Columns
from cvjax._stream.state import FOLDS, MIXED, NO_ROW, SLOTS, StreamState, closed, moved, transformed

_BAD = "The stream was given a NaN or infinite draw, value, score or weight, first at step {step}."
_MIXED = (
    "The stream was given steps of different numbers of chains, so it cannot tell which draws are "
    "independent. Pass `chains=True` at every step, and keep a state for each set of chains."
)
_NOT_ZERO = (
    "The controls do not have mean zero (z = {statistic:.1f}), so the estimate is probably wrong. "
    "Each score must be the gradient of the whole log-density, and not of the likelihood alone. "
    "Check them with `cvjax.diagnose` on a short run, and start the stream after warm-up."
)
_UNDERFLOW = (
    "`f` is so small that its squares are lost to rounding, so the error bar is wrong. Multiply it "
    "by a constant, or turn on `jax_enable_x64` for more precision."
)


@compiled
def summarise(
    state: StreamState, columns: Columns, response: Response
) -> tuple[Estimate, list[Alarm]]:
    sizes = jnp.abs(state._slots.value[:, -len(state._value_origin) :]).max(0)
    tiny = ((sizes > 0) & (sizes < 1e4 * jnp.finfo(sizes.dtype).tiny ** 0.5)).any()
    state, scale = _standardised(closed(state), columns)
    k, total = len(scale), state._slots.value[:, 0].sum()
    p = len(state._closed) - 1 - k
    sums = safe_divide(state._slots.value, total).reshape(FOLDS, SLOTS // FOLDS, -1)
    moments = _moments(safe_divide(state._products.value, total), p)
    values = Batches(sums[..., 1 + p :], sums[..., :1], state.count, (0,) * SLOTS)
    controls = sums[..., 1 : 1 + p]
    alarms = [
        Alarm(state._first_bad < NO_ROW, _BAD, facts={"step": state._first_bad}),
        Alarm(state._chains == MIXED, _MIXED),
        Alarm((values.weights > 0).sum() < 2, "The stream has fewer than two draws with weight."),
    ]

    solution = _solve(columns, moments, scale, state.count)
    coefficients = solution.coefficients[-1]
    if columns.fit is None:
        controlled = Residuals(values, controls @ coefficients).mean()
    else:
        fits = apply_fits(solution, controls, moments.weight)
        controlled = Residuals(values, fits.held_out, fits.training_means, fits.whole).mean()

    def across_runs(mean: Mean, coefficients: Array) -> Mean:
        residual = jnp.concatenate(
            [-mean.value[None], -coefficients, jnp.eye(k, dtype=scale.dtype)]
        )
        residual = safe_divide(residual, total)
        return allow_for_spread(mean, (residual * (state._between @ residual)).sum(0), state._runs)

    plain = across_runs(Residuals(values).mean(), 0 * coefficients)
    # Higher terms are too skewed to test.
    tested = min(p, count_terms(len(state._origin), 2)) if columns.order > 2 else p
    z_scores = z_scores_of(values.of(controls[..., :tested]).average())
    statistic, limit = jnp.abs(z_scores).max(initial=0), threshold(tested)
    effective = jnp.where(plain.variance > 0, safe_divide(1, plain.variance), state.count)
    warnings = [
        Alarm(statistic > limit, _NOT_ZERO, SteinWarning, {"statistic": statistic}, "stein"),
        Alarm(tiny, _UNDERFLOW, PrecisionWarning),
        too_few(state.count, effective.min()),
        divergent(state._divergences),
    ]
    heavy, rare = (
        has_heavy_tail(values.terms, jnp.asarray(plain.tail_k), values.count),
        jnp.zeros(k, bool),
    )
    if columns.fit is None:
        # A control that was fitted to a shorter run extrapolates at the draws beyond that run's.
        heavy |= is_heavy(jnp.asarray(controlled.tail_k), values.count)
    checks = IntegrandChecks(plain, heavy, rare, effective, warnings)
    answers = as_they_are(across_runs(controlled, coefficients), plain, state._value_origin, scale)
    rest = solution.report, alarms, (z_scores, limit), response, scale.dtype
    result, alarms = finish(answers, checks, *rest)
    result = reshaped(result, lambda x: state._output.unflatten(x[:, 0]))
    return dataclasses.replace(result, method=f"{columns.name}, streamed"), alarms


def _standardised(state: StreamState, columns: Columns) -> tuple[StreamState, Array]:
    """The sums, centred and scaled as for a fit to stored draws, and the integrands' scale."""
    k, totals = len(state._value_origin), state._slots.value.sum(0)
    origin = state._origin + safe_divide(state._position.value, totals[0])
    if columns.fit is not None and columns.fit.traits.basis == "monomial":
        origin = 0 * origin
    centre = state._value_origin + safe_divide(totals[-k:], totals[0])
    state = moved(state, columns.translation(state._origin - origin), origin, centre)
    spread = safe_sqrt(safe_divide(jnp.diagonal(state._products.value.sum(0))[-k:], totals[0]))
    scale = jnp.where(spread > 0, spread, 1)
    return transformed(state, jnp.diag(jnp.ones_like(totals).at[-k:].set(1 / scale))), scale


def _moments(products: Float[Array, "folds q q"], p: int) -> Moments:
    """Split the products of the columns (1, p controls, integrands) into `Moments`."""
    u, f = slice(1, 1 + p), np.r_[0, 1 + p : products.shape[1]]
    powers = jnp.stack([products[:, 0, f], products[:, f, f]], 1)
    return Moments(products[:, u, u], products[:, u, f], powers)


def _solve(columns: Columns, moments: Moments, scale: Array, count: Array) -> Solution:
    fit, p = columns.fit, moments.gram.shape[-1]
    if fit is None:
        return Solution(jnp.diag(1 / scale)[None])
    if isinstance(fit, LeastSquares):
        coefficients = moments.map_training_sets(fit._solve_moments)
        return Solution(coefficients, Report(alarms=(too_few_distinct(count, p + fit.intercept),)))
    # A control has mean zero for any coefficients, so derivatives can treat them as constants.
    fit, moments, scale = constant((fit, moments, scale))
    return fit._from_moments(moments, scale)
