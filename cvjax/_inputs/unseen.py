"""Quantities that have one value at every draw. Each is a constant, or an unseen event."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._checks.survey import Kinds
from cvjax._inputs.evaluate import Function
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
    found = Function(f, "f", 1, points).at(points)
    if is_traced(found):
        return inputs
    flat = [np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(found)]
    first, rest = np.split(np.concatenate(flat, 1), [1])
    with np.errstate(invalid="ignore"):
        steps = np.max(abs(rest - first), 0, initial=0, where=np.isfinite(rest - first))
    steps = np.repeat(np.where(steps > _ROUNDING * abs(first[0]), steps, 0), inputs.targets)
    kinds = inputs.kinds or Kinds(*np.zeros((2, len(level)), bool))
    steps = np.maximum(kinds.step, level * steps).astype(inputs.dtype)
    return dataclasses.replace(inputs, kinds=kinds._replace(step=steps))


def _stretched(leaf: PyTree, leading: int) -> np.ndarray:
    """The first draw, and then draws that are moved away from their median."""
    rows = leaf.reshape(math.prod(leaf.shape[:leading]), *leaf.shape[leading:])
    rows = np.asarray(rows[:: -(-len(rows) // _MOST_DRAWS)])
    if not jnp.issubdtype(rows.dtype, jnp.floating):
        return np.concatenate([rows[:1], rows])
    with np.errstate(all="ignore"):
        centre = np.median(np.nan_to_num(rows), 0)
        return np.concatenate([rows[:1], centre + _STRETCH * (rows - centre)])
