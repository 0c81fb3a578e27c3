"""A check that the picked draws have not missed a jump or a kink in a function.

A jump or a kink that few draws pass can be missing from the picks. The corrected values would then
look exact, and lack its whole contribution. The function is cheap, so it is tried at every draw.
"""

import numpy as np
from jaxtyping import Bool, Float

from cvjax._blocks.gaussians import Function, on_points
from cvjax._blocks.marginal import BATCH_FLOATS, Marginal
from cvjax._data.sample import Sample
from cvjax._runtime.arrays import in_parallel

# A fourth difference. It is zero for a cubic, and of the size of any jump between its ends.
_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# The most by which roughness over all draws may exceed roughness over the picks. Picks that should
# hold 16 draws past a jump hold just one in two runs of a million, so a ratio this large means that
# they hold none.
_MOST_RATIO = 16
# A share of an sd that float32 cannot show.
_ROUNDING = 1e-6


def is_represented(
    marginal: Marginal, sample: Sample, function: Function
) -> Bool[np.ndarray, " k"]:
    """For each integrand, whether it is about as rough at the picks as at all the draws.

    Roughness is the mean squared fourth difference along lines from the draws to the blocks'
    centre.
    """
    x, weights = np.asarray(sample.shifted), np.asarray(sample.weights, float)
    shares = np.bincount(
        marginal.rows, np.asarray(marginal.sample.weights) * marginal.drawn, len(x)
    )
    if np.all(shares[weights > 0] > 0):
        return np.ones(sample.integrands, bool)
    centre, steps = weights @ x, np.linspace(0, 1, len(_DIFFERENCE))[1:, None, None]

    def sums(rows: slice) -> Float[np.ndarray, "2 k"]:
        inner = on_points(function, x[rows] + steps * (centre - x[rows]) * marginal.blocks.mask)
        rough = np.asarray(sample.raw_values[rows]) + np.tensordot(_DIFFERENCE[1:], inner, 1)
        return np.array([weights[rows], shares[rows]]) @ np.where(np.isfinite(rough), rough, 0) ** 2

    size = 1 << max(BATCH_FLOATS // max(x.shape[1], sample.integrands), 64).bit_length() - 3
    batches = [slice(first, first + size) for first in range(0, len(x), size)]
    every, picked = np.sum(in_parallel(sums, batches), 0)
    return every <= _MOST_RATIO * picked + (_ROUNDING * np.asarray(sample.scale)) ** 2
