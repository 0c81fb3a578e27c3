"""Quantities that have one value at every draw. Each is a constant, or an unseen event."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cvjax._checks.survey import Kinds
from cvjax._inputs.evaluate import evaluate
from cvjax._inputs.gather import Inputs
from cvjax._runtime.arrays import is_traced

# A few hundred draws reach about 3 sd, and three times that is beyond any chance that matters.
_STRETCH = 3
# The draws that are stretched. The others would add little to their reach.
_MOST_DRAWS = 2**12
# A constant may differ by this share from rounding alone.
_ROUNDING = 1e-3


def with_unseen_steps(inputs: Inputs, f: Any) -> Inputs:
    """Ask `f` whether such quantities move beyond the draws, and note in `kinds` how far.

    Only an eager call can, and only if `f` is a function.
    """
    if not callable(f) or is_traced(inputs):
        return inputs
    leading = len(inputs.draws.axes)
    axes = tuple(range(leading))
    level = [np.ravel(x.min(axes) == x.max(axes)) for x in jax.tree.leaves(inputs.values)]
    if not (level := np.concatenate(level)).any():
        return inputs
    origin = inputs.origin
    origin = jax.tree.map(lambda _: 0, inputs.draws.tree) if origin is None else origin
    points = jax.tree.map(lambda x, at: _stretched(x, leading) + at, inputs.draws.tree, origin)
    try:
        found = evaluate(f, "f", 1, points)
    except Exception:
        # A function may refuse a point that is not a draw.
        return inputs
    if is_traced(found):
        return inputs
    flat = np.concatenate(
        [np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(found)], 1
    )
    with np.errstate(invalid="ignore"):
        within, beyond = np.split(abs(flat - flat[0]), 2)
    steps, rounding = beyond.max(0, initial=0, where=beyond < np.inf), _ROUNDING * abs(flat[0])
    # Values that stand in for a quantity, as for one that is NaN, are level where `f` is not.
    steps = np.where((steps > rounding) & (within.max(0) <= rounding), steps, 0)
    kinds = inputs.kinds or Kinds(*np.zeros((2, len(level)), bool))
    steps = np.maximum(kinds.step, level * np.repeat(steps, inputs.targets)).astype(inputs.dtype)
    return dataclasses.replace(inputs, kinds=kinds._replace(step=steps))


def _stretched(leaf: Array, leading: int) -> np.ndarray:
    """Some draws, and then the same moved away from their median."""
    rows = leaf.reshape(math.prod(leaf.shape[:leading]), *leaf.shape[leading:])
    rows = far = np.asarray(rows[:: -(-len(rows) // _MOST_DRAWS)])
    if jnp.issubdtype(rows.dtype, jnp.floating):
        with np.errstate(all="ignore"):
            far = rows + (_STRETCH - 1) * (rows - np.median(rows, 0))
    return np.concatenate([rows, far])
