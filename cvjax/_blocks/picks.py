"""Which draws to correct, when correcting all would cost more than the sampler did."""

import numpy as np
from jaxtyping import Float, Int

from cvjax._data.folds import Folds
from cvjax._data.whitening import decorrelate


def pick_draws(
    g: Float[np.ndarray, "n g"], weights: Float[np.ndarray, " n"], folds: Folds, count: int
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """About `count` rows, as many from each fold, with weights that keep each fold's own.

    What a control on g leaves is largest far from the centre, so those draws are the likeliest to
    be picked (Neyman, 1934), and count for less (Horvitz and Thompson, 1952).
    """
    each = -(-count // folds.count)
    if each >= folds.rows // folds.count:
        return np.arange(folds.rows), weights
    sizes = np.ones(len(g))
    if g.shape[1]:
        # With 5 coordinates, 500 such picks of 2,000 gained 6 times as much as every fourth draw.
        sizes = (1 + (decorrelate(g, weights).position(g) ** 2).sum(1)) ** 2
    index, real = folds.index()
    # A third of the picks ignore the distance, which bounds the weights.
    chances = _capped((weights * (sizes + weights @ sizes / 2))[index] * real, each)
    marks = np.random.default_rng(0).random((folds.count, 1)) + np.arange(each)
    places = np.stack([np.searchsorted(x, y) for x, y in zip(chances.cumsum(1), marks)])
    rows, chances = (np.take_along_axis(x, places % folds.length, 1) for x in (index, chances))
    shares = np.where(places < folds.length, weights[rows] / chances, 0)
    shares *= (weights[index] * real).sum(1, keepdims=True) / shares.sum(1, keepdims=True)
    return rows.ravel(), np.nan_to_num(shares.ravel())


def _capped(sizes: Float[np.ndarray, "folds m"], total: int) -> Float[np.ndarray, "folds m"]:
    """min(1, c sizes), with c such that each fold's sum is the `total`, if it can be."""
    # If the t largest are capped, c is what is left of the total over the sum of the others.
    others = np.sort(sizes, 1).cumsum(1)[:, ::-1][:, :total]
    factor = ((total - np.arange(total)) / others).max(1, keepdims=True)
    return np.where(sizes > 0, np.minimum(factor * sizes, 1), 0)
