"""Check the entries of the inputs and make a `Sample` of them."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cvjax._checks.causes import are_whole, discrete_draws
from cvjax._checks.chains import divergences
from cvjax._data.angles import find_chart
from cvjax._data.folds import thin
from cvjax._data.sample import Sample, in_chart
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
def flatten(inputs: Inputs, dtype: Any) -> tuple[Sample, list[Alarm]]:
    """Return a `Sample` with no integrands yet, and the alarms about the inputs."""
    xp, layout, axes = namespace(inputs), inputs.draws.layout, inputs.draws.axes
    chains = math.prod(axes[:-1])
    log_weights, alarms = _log_weights(inputs, dtype, chains)
    relative = None if inputs.log_weights is None else log_weights
    present = log_weights > -np.inf

    def checked(flat: Array, subject: str) -> Array:
        flat, alarm = _checked(flat, relative, subject, chains)
        alarms.append(alarm)
        return flat

    def flat(tree: PyTree) -> Array:
        return _flat(tree, axes, xp, dtype)

    draws = checked(flat(inputs.draws.tree), "`draws`")
    if inputs.ignored:
        draws = xp.where(np.isin(np.arange(layout.size), inputs.ignored), draws[0], draws)
    if inputs.logdensities is not None:
        logdensities = checked(flat(inputs.logdensities), "`logdensity`")[:, 0]
        # This adds zero, but its derivative is the score-function term of the mean's derivative.
        log_weights = log_weights + (logdensities - constant(logdensities))
    if inputs.scores is None:
        scores = xp.zeros_like(draws)
    else:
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

    origin = xp.zeros(layout.size, dtype)
    if inputs.origin is not None:
        origin = layout.flatten(inputs.origin, 1, dtype)[0]
    if inputs.diverging is not None:
        alarms.append(
            divergences(((flat(inputs.diverging)[:, 0] > 0) & present).reshape(chains, -1))
        )
    per_row = draws, scores, draws[:, :0], softmax(log_weights), tuple(extras)
    sample = Sample(*per_row, origin, origin[:0], origin[:0], chains, relative is not None)
    if inputs.scored:
        alarms += [check(thin(sample, _ROWS_FOR_DIGITS)) for check in (_rounded, discrete_draws)]
    if inputs.periods:
        sample = in_chart(sample, find_chart(inputs.periods, draws, sample.weights))
    return sample, alarms


@compiled_on_device
def flatten_values(
    values: PyTree, inputs: Inputs, name: str, allowed: float | None = None
) -> tuple[Float[Array, "n k"], Alarm]:
    """Flatten the argument `name`, with an alarm if a value is neither finite nor `allowed`."""
    axes, dtype = inputs.draws.axes, inputs.dtype(values)
    chains, flat = math.prod(axes[:-1]), _flat(values, axes, namespace(values, inputs), dtype)
    log_weights = None if inputs.log_weights is None else _log_weights(inputs, dtype, chains)[0]
    return _checked(flat, log_weights, f"`{name}`", chains, allowed)


def _flat(tree: PyTree, axes: tuple[int, ...], xp: Any, dtype: Any) -> Any:
    array: Any = Layout.of(tree, len(axes)).flatten(tree, math.prod(axes), dtype)
    # NumPy is slow along a short axis, so a narrow array is stored column by column.
    return np.asfortranarray(array) if xp is np and array.shape[1] < _NARROW else array


def _checked(
    flat: Array, log_weights: Array | None, subject: str, chains: int, allowed: float | None = None
) -> tuple[Array, Alarm]:
    xp, present = namespace(flat), True
    if log_weights is not None:
        # A draw of weight zero may lie outside the support, so it may hold anything.
        present = log_weights > -np.inf
        heaviest = xp.arange(len(flat))[:, None] == xp.argmax(log_weights)
        flat = xp.where(present[:, None], flat, xp.where(heaviest, flat, 0).sum(0))
    bad = ~xp.isfinite(flat) if allowed is None else ~xp.isfinite(flat) & (flat != allowed)
    return flat, _first_bad(bad, present, f"{subject} is NaN or infinite", chains)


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
    bad: Bool[Array, "n _"], present: Bool[Array, " n"] | bool, what: str, chains: int
) -> Alarm:
    xp, raised = namespace(bad), bad.any()
    row = cond(raised, lambda: xp.argmax(bad.any(1) & present), lambda: xp.asarray(0, int))
    return Alarm(raised, _BadEntry(what, chains, len(bad)), facts={"row": row})


def _rounded(sample: Sample) -> Alarm:
    """An alarm if the draws' storage format has a gap between floats of over 1% of the spread."""
    xp, draws = namespace(sample), constant(sample.shifted)
    fraction = xp.frexp(draws)[0]
    mean, spread = location_and_scale(draws, sample.weights)
    step = epsilon(draws)
    for bits in 23, 10, 7:  # The fractions of float32, float16 and bfloat16.
        fits = (xp.round(fraction * 2.0 ** (bits + 1)) == fraction * 2.0 ** (bits + 1)).all(0)
        step = xp.where(fits, 2.0**-bits, step)
    coarse = (spread > 0) & (step * xp.abs(mean) > 0.01 * spread) & ~are_whole(sample)
    return Alarm(coarse.any(), _ROUNDED, PrecisionWarning, {"column": xp.argmax(coarse)})
