"""Check the entries of the inputs and make a `Sample` of them, on the device."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cvjax._checks.chains import divergences
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._inputs.gather import Inputs
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import epsilon, location_and_scale
from cvjax._runtime.alarms import Alarm, PrecisionWarning
from cvjax._runtime.compile import compiled

_ROUNDED = (
    "`draws` lie so far from zero, for their spread, that their floating-point type has rounded "
    "coordinate {column} to too few digits. Sample and estimate in float64, or centre the model."
)
# Enough to see how the draws were rounded.
_ROWS_FOR_DIGITS = 1024


@dataclasses.dataclass(frozen=True)
class _BadEntry:
    """The message for the first entry of an argument that is not finite."""

    subject: str
    chains: int

    def __call__(self, row: Any, last: Any) -> str:
        chain, draw = divmod(int(row), (int(last) + 1) // self.chains)
        place = f"row {row}" if self.chains == 1 else f"chain {chain}, draw {draw} (row {row})"
        return f"{self.subject}, first at {place}."


def working_dtype(*trees: PyTree) -> Any:
    floats = [x.dtype for x in jax.tree.leaves(trees) if jnp.issubdtype(x.dtype, jnp.floating)]
    floats = [jax.dtypes.canonicalize_dtype(dtype) for dtype in floats]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


@compiled
def flatten(inputs: Inputs, log: bool = False) -> tuple[Sample, Float[Array, " k"], list[Alarm]]:
    """The sample, the log of the factor taken out of the values if `log`, and the alarms."""
    axes, layout = inputs.draws.axes, inputs.draws.layout
    rows = inputs.draws.count
    dtype = working_dtype(inputs.draws.tree, inputs.values, inputs.scores, inputs.extras)
    log_weights, alarms = _log_weights(inputs, dtype)
    present = log_weights > -jnp.inf

    def checked(flat: Array, subject: str, allowed: float | None = None) -> Array:
        bad = ~jnp.isfinite(flat) if allowed is None else ~jnp.isfinite(flat) & (flat != allowed)
        alarms.append(_first_bad(bad & present[:, None], subject, inputs))
        if inputs.log_weights is None:
            return flat
        # A draw of weight zero may lie outside the support, so it may hold anything.
        heaviest = jnp.arange(rows)[:, None] == jnp.argmax(log_weights)
        return jnp.where(present[:, None], flat, jnp.where(heaviest, flat, 0).sum(0))

    def flat(tree: PyTree) -> Array:
        return Layout.of(tree, len(axes)).flatten(tree, rows, dtype)

    draws = checked(flat(inputs.draws.tree), "`draws`")
    values = checked(flat(inputs.values), f"`{inputs.values_name}`", -math.inf if log else None)
    if inputs.logdensities is not None:
        logdensities = checked(flat(inputs.logdensities), "`logdensity`")[:, 0]
        # Zero, but its derivative is the score-function term of the expectation's.
        log_weights = log_weights + (logdensities - jax.lax.stop_gradient(logdensities))
    scores = jnp.zeros_like(draws)
    if inputs.scores is not None:
        scores = flat(inputs.scores)
        if len(inputs.scored) < layout.size:
            scored, tested = (
                np.isin(np.arange(layout.size), x) for x in (inputs.scored, inputs.tested)
            )
            # A score that the method does not read may be NaN. Then it is zero, and goes untested.
            known = jnp.isfinite(jnp.where(present[:, None], scores, 0)).all(0)
            scores = jnp.where(scored | (tested & known), scores, 0)
        given = inputs.logdensities is None
        scores = checked(scores, "`score`" if given else "The score (gradient of `logdensity`)")
    extras = [checked(flat(x), f"`{name}`") for x, name in zip(inputs.extras, inputs.extra_names)]

    uniform = all(x is None for x in (inputs.log_weights, inputs.logdensities, inputs.padding))
    weights = jnp.full(rows, 1 / rows, dtype) if uniform else jax.nn.softmax(log_weights)
    log_factor = jnp.zeros(values.shape[1], dtype)
    if log:
        values, log_factor = _exponentiate(values, weights)
    centre, spread = location_and_scale(values, weights)
    scale = jnp.where(spread > 0, spread, 1)
    origin = jnp.zeros(layout.size, dtype)
    if inputs.origin is not None:
        origin = layout.flatten(inputs.origin, 1, dtype)[0]
    chains, nominal = _chains(inputs), inputs.padding and inputs.padding[2]
    if inputs.diverging is not None:
        alarms.append(
            divergences(((flat(inputs.diverging)[:, 0] > 0) & present).reshape(chains, -1))
        )
    per_row = draws, scores, values, weights, tuple(extras)
    static = chains, inputs.log_weights is not None, inputs.targets, nominal
    sample = Sample(*per_row, origin, centre, scale, *static)
    if inputs.scored:
        alarms.append(_rounded(thin(sample, _ROWS_FOR_DIGITS)))
    return sample, log_factor, alarms


def _log_weights(inputs: Inputs, dtype: Any) -> tuple[Float[Array, " n"], list[Alarm]]:
    mask = jnp.zeros(inputs.draws.count, dtype)
    if inputs.padding is not None:
        mask = jnp.where(jnp.diff(inputs.padding[0], prepend=-1) > 0, mask, -jnp.inf)
    if inputs.log_weights is None:
        return mask, []
    log_weights = jnp.asarray(inputs.log_weights).reshape(-1, 1) * 1.0
    bad = ~(log_weights < jnp.inf)
    relative = (log_weights - jax.lax.stop_gradient(log_weights.max()))[:, 0].astype(dtype) + mask
    return relative, [
        _first_bad(bad, "`log_weights`", inputs, "NaN or +inf"),
        Alarm(
            jnp.all(log_weights == -jnp.inf), "`log_weights` are all -inf: all weights are zero."
        ),
        Alarm(
            (jnp.exp(relative) > 0).sum() < 2,
            "`log_weights` put all the weight on one draw, and an error bar needs more.",
        ),
    ]


def _first_bad(
    bad: Bool[Array, "n _"], subject: str, inputs: Inputs, kind: str = "NaN or infinite"
) -> Alarm:
    rows = len(bad)
    # A joint reduction holds no array of the size of the input.
    index = jax.lax.broadcasted_iota(jnp.int32, bad.shape, 0)
    raised, row = jax.lax.reduce(
        (bad, jnp.where(bad, index, rows)),
        (np.False_, np.int32(rows)),
        lambda a, b: (a[0] | b[0], jnp.minimum(a[1], b[1])),
        (0, 1),
    )
    facts = {"row": row, "last": jnp.array(rows - 1)}
    if inputs.padding is not None:
        facts = {name: inputs.padding[0][place] for name, place in facts.items()}
    return Alarm(raised, _BadEntry(f"{subject} is {kind}", _chains(inputs)), facts=facts)


def _chains(inputs: Inputs) -> int:
    return math.prod(inputs.draws.axes[:-1]) if inputs.padding is None else inputs.padding[1]


def _exponentiate(logs: Array, weights: Array) -> tuple[Array, Array]:
    """`exp(logs - factor)` and the factor, which makes the plain mean about 1."""
    constant = jax.lax.stop_gradient(logs + jnp.log(weights)[:, None])
    factor = jax.nn.logsumexp(constant, 0)
    factor = jnp.where(jnp.isfinite(factor), factor, 0)
    return jnp.exp(jnp.where(weights[:, None] > 0, logs - factor, -jnp.inf)), factor


def _rounded(sample: Sample) -> Alarm:
    """A step between floats of over 1% of the spread. Draws may have been stored in fewer bits."""
    draws = jax.lax.stop_gradient(sample.shifted)
    mean, spread = location_and_scale(draws, sample.weights)
    step = epsilon(draws)
    for bits in 23, 10, 7:  # The fractions of float32, float16 and bfloat16.
        fits = (jax.lax.reduce_precision(draws, 8, bits) == draws).all(0)
        step = jnp.where(fits, 2.0**-bits, step)
    coarse = (spread > 0) & (step * jnp.abs(mean) > 0.01 * spread)
    return Alarm(coarse.any(), _ROUNDED, PrecisionWarning, {"column": jnp.argmax(coarse)})
