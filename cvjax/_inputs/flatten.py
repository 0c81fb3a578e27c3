"""Check the entries of the inputs and make a `Sample` of them."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cvjax._checks.causes import are_whole, discrete_draws
from cvjax._checks.chains import divergences
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._inputs.gather import Inputs
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import epsilon, location_and_scale, softmax
from cvjax._runtime.alarms import Alarm, PrecisionWarning
from cvjax._runtime.arrays import cond, constant, materialised, namespace
from cvjax._runtime.compile import compiled_on_device

_ROUNDED = (
    "`draws` lie so far from zero, for their spread, that their floating-point type has rounded "
    "coordinate {column} to too few digits. Sample and estimate in float64, or centre the model."
)
# Enough to see how the draws were rounded.
_ROWS_FOR_DIGITS = 256
_NARROW = 32


@dataclasses.dataclass(frozen=True)
class _BadEntry:
    """The message for the first entry of an argument that is not finite."""

    subject: str
    chains: int
    rows: int

    def __call__(self, row: Any) -> str:
        chain, draw = divmod(int(row), self.rows // self.chains)
        place = f"row {row}" if self.chains == 1 else f"chain {chain}, draw {draw} (row {row})"
        return f"{self.subject}, first at {place}."


@compiled_on_device
def flatten(inputs: Inputs, log: bool = False) -> tuple[Sample, Float[Array, " k"], list[Alarm]]:
    """The sample, the log of the factor taken out of the values if `log`, and the alarms."""
    xp, axes, layout, rows = (
        namespace(inputs),
        inputs.draws.axes,
        inputs.draws.layout,
        inputs.draws.count,
    )
    dtype = inputs.dtype
    chains = math.prod(axes[:-1])
    log_weights, alarms = _log_weights(inputs, dtype, chains)
    present = log_weights > -np.inf

    def checked(flat: Array, subject: str, allowed: float | None = None) -> Array:
        if inputs.log_weights is not None:
            # A draw of weight zero may lie outside the support, so it may hold anything.
            heaviest = xp.arange(rows)[:, None] == xp.argmax(log_weights)
            stand_in = xp.where(heaviest, flat, 0).sum(0)
            flat = xp.where(present[:, None], flat, stand_in)
        bad = ~xp.isfinite(flat) if allowed is None else ~xp.isfinite(flat) & (flat != allowed)
        alarms.append(_first_bad(bad, present, f"{subject} is NaN or infinite", chains))
        return flat

    def flat(tree: PyTree) -> Any:
        array: Any = Layout.of(tree, len(axes)).flatten(tree, rows, dtype)
        # NumPy is slow along a short axis, so a narrow array is stored column by column.
        return np.asfortranarray(array) if xp is np and array.shape[1] < _NARROW else array

    draws = checked(flat(inputs.draws.tree), "`draws`")
    if inputs.ignored:
        draws = xp.where(np.isin(np.arange(layout.size), inputs.ignored), draws[0], draws)
    values = checked(flat(inputs.values), f"`{inputs.values_name}`", -math.inf if log else None)
    if inputs.logdensities is not None:
        logdensities = checked(flat(inputs.logdensities), "`logdensity`")[:, 0]
        # Zero, but its derivative is the score-function term of the expectation's.
        log_weights = log_weights + (logdensities - constant(logdensities))
    scores = xp.zeros_like(draws)
    if inputs.scores is not None:
        scores = flat(inputs.scores)
        if len(inputs.scored) < layout.size:
            scored, tested = (
                np.isin(np.arange(layout.size), x) for x in (inputs.scored, inputs.tested)
            )
            # A score that the method does not read may be NaN. Then it is zero, and goes untested.
            known = xp.isfinite(xp.where(present[:, None], scores, 0)).all(0)
            scores = xp.where(scored | (tested & known), scores, 0)
        given = inputs.logdensities is None
        scores = checked(scores, "`score`" if given else "The score (gradient of `logdensity`)")
    extras = [checked(flat(x), f"`{name}`") for x, name in zip(inputs.extras, inputs.extra_names)]

    weights = softmax(log_weights)
    log_factor = xp.zeros(values.shape[1], dtype)
    if log:
        values, log_factor = _exponentiate(values, weights)
    centre, spread = location_and_scale(values, weights)
    scale = xp.where(spread > 0, spread, 1)
    origin = xp.zeros(layout.size, dtype)
    if inputs.origin is not None:
        origin = layout.flatten(inputs.origin, 1, dtype)[0]
    if inputs.diverging is not None:
        alarms.append(
            divergences(((flat(inputs.diverging)[:, 0] > 0) & present).reshape(chains, -1))
        )
    per_row = draws, scores, values, weights, tuple(extras)
    static = chains, inputs.log_weights is not None, inputs.targets
    sample = Sample(*per_row, origin, centre, scale, *static)
    if inputs.scored:
        alarms += [check(thin(sample, _ROWS_FOR_DIGITS)) for check in (_rounded, discrete_draws)]
    return sample, log_factor, alarms


def _log_weights(inputs: Inputs, dtype: Any, chains: int) -> tuple[Float[Array, " n"], list[Alarm]]:
    xp = namespace(inputs)
    if inputs.log_weights is None:
        # XLA would otherwise work out all that follows from equal weights while it compiles.
        return materialised(xp.zeros(inputs.draws.count, dtype)), []
    log_weights = xp.asarray(inputs.log_weights).ravel() * 1.0
    relative = (log_weights - constant(log_weights.max())).astype(dtype)
    bad = ~(log_weights < np.inf)
    return relative, [
        _first_bad(bad[:, None], bad, "`log_weights` is NaN or +inf", chains),
        Alarm(xp.all(log_weights == -np.inf), "`log_weights` are all -inf: all weights are zero."),
        Alarm(
            (xp.exp(relative) > 0).sum() < 2,
            "`log_weights` put all the weight on one draw, and an error bar needs more.",
        ),
    ]


def _first_bad(
    bad: Bool[Array, "n _"], present: Bool[Array, " n"], what: str, chains: int
) -> Alarm:
    xp, raised = namespace(bad), bad.any()
    row = cond(raised, lambda: xp.argmax(bad.any(1) & present), lambda: xp.asarray(0, int))
    return Alarm(raised, _BadEntry(what, chains, len(bad)), facts={"row": row})


def _exponentiate(logs: Array, weights: Array) -> tuple[Array, Array]:
    """`exp(logs - factor)` and the factor, which makes the plain mean about 1."""
    xp = namespace(logs)
    terms = constant(logs + xp.log(weights)[:, None])
    top = xp.where(xp.isfinite(terms.max(0)), terms.max(0), 0)
    factor = top + xp.log(xp.exp(terms - top).sum(0))
    factor = xp.where(xp.isfinite(factor), factor, 0)
    return xp.exp(xp.where(weights[:, None] > 0, logs - factor, -np.inf)), factor


def _rounded(sample: Sample) -> Alarm:
    """A step between floats of over 1% of the spread. Draws may have been stored in fewer bits."""
    xp, draws = namespace(sample), constant(sample.shifted)
    fraction = xp.frexp(draws)[0]
    mean, spread = location_and_scale(draws, sample.weights)
    step = epsilon(draws)
    for bits in 23, 10, 7:  # The fractions of float32, float16 and bfloat16.
        fits = (xp.round(fraction * 2.0 ** (bits + 1)) == fraction * 2.0 ** (bits + 1)).all(0)
        step = xp.where(fits, 2.0**-bits, step)
    coarse = (spread > 0) & (step * xp.abs(mean) > 0.01 * spread) & ~are_whole(sample)
    return Alarm(coarse.any(), _ROUNDED, PrecisionWarning, {"column": xp.argmax(coarse)})
