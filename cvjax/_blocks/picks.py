"""Where to correct: at which draws, and at which further points that only the fit sees."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cvjax._data.folds import Folds

# One row in this many is a further point.
FURTHER = 5
# Further points lie up to this many times as far from the centre as an outer draw. A sampler that
# misses the neck of a funnel stops about two sds out, and the missed mass goes on for three more.
STRETCH = 2.5
# A further point whose weight is below exp(this) times its draw's has no effect, and may overflow.
LEAST_LOG_RATIO = -16


class Picks(NamedTuple):
    """The rows of a smaller sample. In each fold, any further points come last.

    Attributes:
        rows: For each row, the index of the draw that it is, or that it is made from.
        weights: That draw's weight, divided by its chance of being picked.
        stretches: The factor by which the row's g is moved out from the centre, or 1 for a draw.
    """

    rows: Int[np.ndarray, "folds m"]
    weights: Float[np.ndarray, "folds m"]
    stretches: Float[np.ndarray, "folds m"]


def pick(
    g: Float[np.ndarray, "n g"], weights: Float[np.ndarray, " n"], folds: Folds, count: int
) -> Picks:
    """Pick about `count` rows, or every draw. An empty `g` picks draws by their weights alone."""
    length = min(-(-count // folds.count), folds.length)
    each, extra, distances = length, 0, np.zeros(len(g))
    if g.shape[1]:
        # A method returns only sums over batches, and the further points must be left out of those.
        # So a fold is a whole number of rows for each batch, and they fill its last batches.
        batches = Folds(max(count, folds.rows), folds.count).batches_per_fold
        depth = max(min(round(length / batches), folds.length // batches), 1)
        extra = min(batches // FURTHER * depth, folds.length // (FURTHER - 1))
        each = min(batches * depth - extra, folds.length)
        centred = g - weights @ g
        centred = np.nan_to_num(centred / np.sqrt(weights @ centred**2))
        distances = (centred @ np.linalg.pinv(centred.T * weights @ centred) * centred).sum(1)
    rows, shares = _draws(distances, weights, folds, each)
    outer = np.argsort(-distances[rows] * (shares > 0), 1, stable=True)[:, :extra]
    rows, shares = (np.c_[x, np.take_along_axis(x, outer, 1)] for x in (rows, shares))
    stretches = np.ones(rows.shape)
    stretches[:, each:] = STRETCH ** (1 - np.random.default_rng(0).random(outer.shape))
    return Picks(rows, shares, stretches)


def _draws(
    distances: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"], folds: Folds, each: int
) -> tuple[Int[np.ndarray, "folds each"], Float[np.ndarray, "folds each"]]:
    """Rows and their weights, which undo the unequal chances (Horvitz and Thompson, 1952).

    A control on g leaves its largest residuals far from the centre, so draws there are picked most
    often.
    """
    index, real = folds.index()
    if each == folds.length:
        return index, weights[index] * real
    # With 5 coordinates, 500 such picks of 2,000 gained 6 times as much as every fourth draw.
    sizes = (1 + distances) ** 2
    # A third of the picks ignore the distance, which bounds the weights.
    chances = _capped((weights * (sizes + weights @ sizes / 2))[index] * real, each)
    marks = np.random.default_rng(0).random((folds.count, 1)) + np.arange(each)
    places = np.stack([np.searchsorted(x, y) for x, y in zip(chances.cumsum(1), marks)])
    last = np.minimum(places, real.sum(1, keepdims=True) - 1)
    rows, chances = (np.take_along_axis(x, last, 1) for x in (index, chances))
    shares = np.where(places == last, weights[rows] / chances, 0)
    return rows, np.nan_to_num(shares)


def _capped(sizes: Float[np.ndarray, "folds m"], total: int) -> Float[np.ndarray, "folds m"]:
    """min(1, c sizes), with c such that each fold's sum is the `total`, if it can be."""
    # If the t largest are capped, c is (total - t) over the sum of the other sizes.
    others = np.sort(sizes, 1).cumsum(1)[:, ::-1][:, :total]
    factor = ((total - np.arange(total)) / others).max(1, keepdims=True)
    return np.where(sizes > 0, np.minimum(factor * sizes, 1), 0)
