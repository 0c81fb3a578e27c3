"""R-hat (Vehtari et al., 2021): the formula that the checks share, and the table's ranked form."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace

# Quantities ranked at once, which bounds memory.
_BLOCK = 256


def variance_ratios(
    values: Float[Array, "groups length c"], weights: Float[Array, "groups length"], least: float
) -> Float[Array, "groups c"]:
    """Each group's part in B / W: the variance of the groups' means over that within the groups.

    The values must be standardised, and the weights sum to about 1. W counts as at least `least`.
    """
    xp, shares = namespace(values, weights), weights.sum(1, keepdims=True)
    groups = (shares > 0).sum(dtype=shares.dtype)
    means = safe_divide((weights[:, None] @ values)[:, 0], shares)
    within = (weights[:, None] @ values**2).sum((0, 1)) - (shares * means**2).sum(0)
    between = shares * (means - (shares * means).sum(0) / shares.sum()) ** 2
    return between / xp.maximum(within, least) * groups / xp.maximum(groups - 1, 1)


def rhat_of(ratio: Array, length: int) -> Array:
    """R-hat from B / W, for groups of this `length`. The factor makes W an unbiased variance."""
    return ((1 + ratio) * (length - 1) / length) ** 0.5


def rank_rhat(values: Float[np.ndarray, "chains draws k"]) -> Float[np.ndarray, " k"]:
    """The larger of split R-hat on the normal scores of the ranks, and on those of |x - median|.

    It is NaN for a quantity that never moves, and for chains of under four draws.
    """
    half = values.shape[1] // 2
    if half < 2:
        return np.full(values.shape[2], np.nan)
    weights: Any = np.full((2 * len(values), half), 1 / (2 * len(values) * half))

    def of(block: np.ndarray) -> np.ndarray:
        halves = split_chains(block)
        folded = np.abs(halves - np.median(halves, (0, 1)))
        with np.errstate(divide="ignore", invalid="ignore"):
            bulk, tail = (variance_ratios(normal_scores(x), weights, 0.0) for x in (halves, folded))
        return np.fmax(rhat_of(bulk.sum(0), half), rhat_of(tail.sum(0), half))

    return in_blocks_of_quantities(of, values)


def in_blocks_of_quantities(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray
) -> np.ndarray:
    starts = range(0, values.shape[2], _BLOCK)
    return np.concatenate([function(values[..., x : x + _BLOCK]) for x in starts], -1)


def split_chains(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def normal_scores(values: np.ndarray) -> Any:
    """The normal scores of the ranks (Blom, 1958). Ties share the mean of their ranks."""
    # A table needs pandas anyway, while `scipy.stats` would take half a second to import.
    import pandas

    ranks = pandas.DataFrame(values.reshape(-1, values.shape[2])).rank().to_numpy()
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)
