"""Weighted order statistics of each column."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide


class Sorted(NamedTuple):
    """The values of each column in order, and the level at which each stands.

    Levels run from 0 to 1, and with equal weights are those of `numpy.quantile`. A draw of weight
    zero goes last, at infinity.
    """

    values: Float[Array, "k n"]
    levels: Float[Array, "k n"]

    def quantile(self, levels: Float[Array, "k m"]) -> Float[Array, "k m"]:
        return _interpolate(levels, self.levels, self.values)

    def level(self, values: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """The inverse of `quantile`."""
        return _interpolate(values, self.values, self.levels)

    def statistic(self, levels: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """Like `quantile`, but always the value of a draw."""
        place = jax.vmap(jnp.searchsorted)(self.levels, jnp.clip(levels, 0, 1 - 1e-7))
        return jnp.take_along_axis(self.values, place, 1, mode="clip")


def sort_columns(columns: Float[Array, "n k"], weights: Float[Array, " n"]) -> tuple[Sorted, Array]:
    """Also the rows in that order."""
    keys = jnp.where(weights > 0, columns.T, jnp.inf)
    values, rows = jax.lax.sort(
        (keys, jax.lax.broadcasted_iota(jnp.int32, keys.shape, 1)), num_keys=1
    )
    ordered = weights[rows]
    middles = jnp.cumsum(ordered, 1) - (ordered + ordered[:, :1]) / 2
    top = jnp.where(ordered > 0, middles, 0).max(1, keepdims=True)
    return Sorted(values, jnp.where(ordered > 0, safe_divide(middles, top), jnp.inf)), rows


def _interpolate(x: Array, grid: Array, heights: Array) -> Array:
    """Along each row, and level beyond the ends of its finite part."""
    last = jnp.isfinite(grid).sum(1, keepdims=True) - 1
    right = jax.vmap(lambda grid, x: jnp.searchsorted(grid, x, "right"))(grid, x)
    right = jnp.clip(right, 1, last)
    x0, x1, y0, y1 = (
        jnp.take_along_axis(array, place, 1)
        for array in (grid, heights)
        for place in (right - 1, right)
    )
    return y0 + jnp.clip(safe_divide(x - x0, x1 - x0), 0, 1) * (y1 - y0)
