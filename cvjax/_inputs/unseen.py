"""Quantities that have one value at every draw. Each is a constant, or an unseen event."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._inputs.digits import without_halves
from cvjax._inputs.draws import Draws
from cvjax._inputs.evaluate import evaluate
from cvjax._inputs.quantities import Quantities
from cvjax._runtime.arrays import is_traced

# A few hundred draws reach about 3 sd, and three times that is beyond any chance that matters.
_STRETCH = 3
# How many draws are stretched. More would reach little further.
_MOST_DRAWS = 2**12
# A constant may differ by this share from rounding alone.
_ROUNDING = 1e-3


def with_unseen_steps(quantities: Quantities, draws: Draws) -> Quantities:
    """Record in `kinds` how far each seemingly constant quantity moves beyond the draws.

    This calls `f` at new points, so it does nothing outside an eager call.
    """
    if quantities.function is None or is_traced((quantities.values, draws)):
        return quantities
    axes = tuple(range(len(draws.axes)))
    level = [np.ravel(x.min(axes) == x.max(axes)) for x in jax.tree.leaves(quantities.values)]
    if not (level := np.concatenate(level)).any():
        return quantities
    try:
        found = evaluate(quantities.function, "f", 1, _stretched(draws))
    except Exception:
        # A function may refuse a point that is not a draw.
        return quantities
    if is_traced(found):
        return quantities
    flat = np.concatenate(
        [np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(found)], 1
    )
    with np.errstate(invalid="ignore"):
        within, beyond = np.split(abs(flat - flat[0]), 2)
    steps, rounding = beyond.max(0, initial=0, where=beyond < np.inf), _ROUNDING * abs(flat[0])
    # Count a step only if `f` is constant at the draws. Placeholders, as for a NaN, may hide that.
    steps = np.where((steps > rounding) & (within.max(0) <= rounding), steps, 0)
    unit, kinds = 1 if quantities.unit is None else quantities.unit, quantities.kinds
    steps = np.maximum(kinds.step, level * steps / unit).astype(np.float32)
    return dataclasses.replace(quantities, kinds=kinds._replace(step=steps))


def _stretched(draws: Draws) -> PyTree:
    """Some draws on one axis, followed by the same draws moved away from their median."""

    def stretch(leaf: Array) -> np.ndarray:
        rows = leaf.reshape(draws.count, *leaf.shape[len(draws.axes) :])
        rows = far = np.asarray(rows[:: -(-len(rows) // _MOST_DRAWS)])
        if jnp.issubdtype(rows.dtype, jnp.floating):
            with np.errstate(all="ignore"):
                far = rows + (_STRETCH - 1) * (rows - np.nanmedian(rows, 0))
        return np.concatenate([rows, far])

    return jax.tree.map(stretch, without_halves(draws.tree))
