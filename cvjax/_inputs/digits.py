"""Keep the digits of float64 NumPy input while JAX's 64-bit mode is off."""

from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import PyTree

# A mean this many spreads from zero costs float32 three of its seven digits.
_FAR = 1e3


def is_narrowed(leaf: Any) -> bool:
    """Whether JAX would store this array in fewer bits than it has."""
    return isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def far_origin(tree: PyTree, leading: int, far: float = _FAR) -> PyTree | None:
    """A point to subtract on the host, zero in the entries that need none; None if none does."""

    def origin(leaf: Any) -> np.ndarray:
        if not is_narrowed(leaf) or not leaf.size:
            return np.zeros(leaf.shape[leading:], np.float32)
        rows = leaf.reshape(-1, *leaf.shape[leading:])
        rows = np.sort(rows[:: max(1, len(rows) // 256)].astype(np.float64), 0)
        low, middle, high = (rows[len(rows) * tenths // 10] for tenths in (1, 5, 9))
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.where(high > low, high - low, rows[-1] - rows[0])
            needed = (np.abs(middle) > far * spread) & (spread > 0)
            return np.where(needed, middle, 0).astype(np.float32)

    origins = jax.tree.map(origin, tree)
    return origins if any(leaf.any() for leaf in jax.tree.leaves(origins)) else None


def subtract(tree: PyTree, origin: PyTree | None) -> PyTree:
    """Subtract on the host, in the precision of the input, wherever that is possible."""

    def shift(leaf: Any, point: Any) -> Any:
        known = isinstance(leaf, np.ndarray) and not isinstance(point, jax.core.Tracer)
        return leaf - (np.asarray(point, np.float64) if known else point)

    return tree if origin is None else jax.tree.map(shift, tree, origin)
