"""What is left once a set of blocks is integrated out: a sample of g alone, with stored scores."""

import numpy as np
from jaxtyping import Float

from cvjax._blocks.correction import Correction, Quadrature
from cvjax._blocks.differences import Differenced
from cvjax._blocks.gaussians import Start
from cvjax._blocks.picks import pick_draws
from cvjax._blocks.structure import Blocks, spread_draws
from cvjax._data.folds import Folds
from cvjax._data.sample import Sample, map_rows
from cvjax._numerics.linalg import location_and_scale
from cvjax._runtime.arrays import in_parallel, with_dtype

# NUTS takes about this many gradients for a draw of a hierarchical model: a tree of depth 5.
_GRADIENTS = 32
# Enough draws for a kernel or for polynomials of order 4 in five dimensions.
_LEAST_DRAWS = 1024
# Each coordinate of g has a few controls, and each of those needs dozens of draws.
_DRAWS_EACH = 128
# The numbers in the points of one batch, which then stays near a processor's cache.
_BATCH_FLOATS = 2**18


class Marginal:
    """No question changes it.

    Attributes:
        rows: The draws that are corrected.
        draws: Their g, with estimates of its marginal's scores, and no integrands yet.
    """

    def __init__(self, score: Differenced, blocks: Blocks, sample: Sample, folds: Folds) -> None:
        x, weights = with_dtype((sample.shifted, sample.weights), float)
        middle, rest = folds.starts[folds.count // 2], blocks.rest
        # Each half of the draws starts its search from the other half.
        starts = [_start(x, weights, part) for part in (slice(middle, None), slice(middle))]
        quadrature = Quadrature.of(score, blocks, spread_draws(x[:middle], 16), starts[0])
        wanted = min(
            max(len(x) / 4, _DRAWS_EACH * len(rest)), len(x) * _GRADIENTS / quadrature.cost
        )
        self.rows, shares = pick_draws(x[:, rest], weights, folds, int(max(wanted, _LEAST_DRAWS)))

        def correct(batch: tuple[np.ndarray, Start]) -> Correction:
            rows, start = batch
            signs = np.random.default_rng(rows[0]).choice([-1.0, 1.0], len(rows))
            return Correction(score, quadrature, x[rows], start, signs)

        # A power of two fills the blocks in which a compiled function is run.
        size = 1 << (max(_BATCH_FLOATS // (quadrature.nodes * x.shape[1]), 16).bit_length() - 1)
        halves = np.split(self.rows, [(self.rows < middle).sum()])
        batches = [
            (rows[first : first + size], start)
            for rows, start in zip(halves, starts)
            for first in range(0, len(rows), size)
        ]
        self.blocks = blocks
        self.corrections = in_parallel(correct, batches, label="Integrating out blocks")
        self.draws = with_dtype(map_rows(lambda x: x[self.rows], sample), float)._replace(
            shifted=x[self.rows][:, rest],
            scores=np.concatenate([correction.scores for correction in self.corrections]),
            weights=shares,
            origin=np.zeros(len(rest)),
            weighted=sample.weighted or len(self.rows) < len(x),
        )

    def with_integrands(self, sample: Sample) -> Sample:
        """The sample's, as yet uncorrected, and in the same units."""
        parts = sample.raw_values[self.rows], sample.centre, sample.scale
        values, centre, scale = with_dtype(parts, float)
        return self.draws._replace(
            raw_values=values, centre=centre, scale=scale, targets=sample.targets
        )


def _start(x: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"], part: slice) -> Start:
    """If that part has no weight or no spread, any start will do."""
    centre, spread = location_and_scale(x[part], np.nan_to_num(weights[part] / weights[part].sum()))
    return centre, np.where(spread > 0, spread, 1)
