"""Keep the digits of float64 NumPy input while JAX's 64-bit mode is off."""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._runtime.alarms import PrecisionWarning, warn

# A mean this many spreads from zero costs float32 three of its seven digits.
_FAR = 1e3
# Float32 reaches 2^-126, and an error bar can be 2^-40 of its value.
_MOST_EXPONENT = 80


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


def far_unit(tree: PyTree, leading: int) -> PyTree | None:
    """A power of two to divide by on the host, for entries that float32 has no range for."""

    def unit(leaf: Any) -> np.ndarray:
        if not (is_narrowed(leaf) and leaf.dtype.kind == "f" and leaf.size):
            return np.ones(leaf.shape[leading:])
        size = np.abs(leaf).max(tuple(range(leading)), where=np.isfinite(leaf), initial=0)
        exponent = np.frexp(size)[1]
        return np.ldexp(1.0, np.where(np.abs(exponent) > _MOST_EXPONENT, exponent, 0))

    units = jax.tree.map(unit, tree)
    return units if any((leaf != 1).any() for leaf in jax.tree.leaves(units)) else None


def widened(tree: PyTree, name: str) -> PyTree:
    """Half-precision arrays as float32, with a warning: the digits that they lost stay lost."""
    half = {x.dtype for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)}
    if not (half := {dtype for dtype in half if dtype.itemsize < 4}):
        return tree
    warn(
        f"`{name}` is {min(map(str, half))}, which keeps about three digits. The error bar does "
        "not know of that rounding. Sample and store in float32 or float64.",
        PrecisionWarning,
    )
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype in half else x, tree)


def working_dtype(*trees: PyTree) -> Any:
    floats = [x.dtype for x in jax.tree.leaves(trees) if jnp.issubdtype(x.dtype, jnp.floating)]
    floats = [jax.dtypes.canonicalize_dtype(dtype) for dtype in floats]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
