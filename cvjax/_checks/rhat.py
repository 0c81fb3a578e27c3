"""The R-hat of Vehtari et al. (2021), on the host."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

# Quantities ranked at once, which bounds memory.
_BLOCK = 256


def rank_rhat(values: Float[np.ndarray, "chains draws k"]) -> Float[np.ndarray, " k"]:
    """The larger of split R-hat on the normal scores of the ranks, and on those of |x - median|.

    It is NaN for a quantity that never moves, and for chains of under four draws.
    """
    half = values.shape[1] // 2
    if half < 2:
        return np.full(values.shape[2], np.nan)
    found = []
    for start in range(0, values.shape[2], _BLOCK):
        block = np.moveaxis(values[..., start : start + _BLOCK], 2, 0)
        halves = np.concatenate([block[..., :half], block[..., -half:]], 1)
        folded = np.abs(halves - np.median(halves, (1, 2), keepdims=True))
        found.append(np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded))))
    return np.concatenate(found)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Those of Blom (1958). Ties share the mean of their ranks."""
    flat = values.reshape(len(values), -1)
    order, count = np.argsort(flat, 1), flat.shape[1]
    ranked, place = np.take_along_axis(flat, order, 1), np.arange(count, dtype=np.int32)
    rises = ranked[:, 1:] > ranked[:, :-1]
    first = np.maximum.accumulate(np.pad(rises * place[1:], ((0, 0), (1, 0))), 1)
    after = np.maximum.accumulate(np.pad(rises[:, ::-1] * place[1:], ((0, 0), (1, 0))), 1)
    table = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + count - 1 - after[:, ::-1]], 1)
    return scores.reshape(values.shape)


def _rhat(values: np.ndarray) -> np.ndarray:
    length = values.shape[2]
    between, within = values.mean(2).var(1, ddof=1), values.var(2, ddof=1).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)
