"""Weighted order statistics of each column."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, search_rows, widest


class Sorted(NamedTuple):
    """The values of each column in order, and the probability level of each.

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
        xp = namespace(levels)
        place = search_rows(self.levels, xp.clip(levels, 0, 1 - 1e-7), "left")
        return xp.take_along_axis(self.values, xp.minimum(place, self.values.shape[1] - 1), 1)


def sort_columns(columns: Float[Array, "n k"], weights: Float[Array, " n"]) -> tuple[Sorted, Array]:
    """The sorted columns, and for each the indices that sort it."""
    xp = namespace(columns)
    keys = xp.where(weights > 0, columns.T.copy(), np.inf)
    rows = xp.argsort(keys, 1)
    values, ordered = xp.take_along_axis(keys, rows, 1), weights[rows]
    # A long sum of equal weights drifts in float32.
    ordered = ordered.astype(widest(ordered))
    middles = xp.cumsum(ordered, 1) - (ordered + ordered[:, :1]) / 2
    top = xp.where(ordered > 0, middles, 0).max(1, keepdims=True)
    return Sorted(values, xp.where(ordered > 0, safe_divide(middles, top), xp.inf)), rows


def _interpolate(x: Array, grid: Array, heights: Array) -> Array:
    """Linear interpolation in each row. It is constant beyond the row's finite entries."""
    xp = namespace(grid)
    last = xp.isfinite(grid).sum(1, keepdims=True) - 1
    right = search_rows(grid, x, "right")
    right = xp.clip(right, 1, last)
    x0, x1, y0, y1 = (
        xp.take_along_axis(array, place, 1)
        for array in (grid, heights)
        for place in (right - 1, right)
    )
    return y0 + xp.clip(safe_divide(x - x0, x1 - x0), 0, 1) * (y1 - y0)
