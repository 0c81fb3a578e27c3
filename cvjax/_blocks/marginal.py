"""What is left once a set of blocks is integrated out: a sample of g alone, with stored scores.

A control that is fitted to the draws is a guess beyond them, and it is biased if the sampler missed
mass there, as in the neck of a funnel. But the corrected values and scores can be computed at any
g. So the fit also gets "further points" beyond the draws, with importance weights. The estimate
never averages over them.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from cvjax._blocks.correction import GAUSSIAN, Correction, Quadrature
from cvjax._blocks.differences import Differenced
from cvjax._blocks.gaussians import Function, Start
from cvjax._blocks.picks import LEAST_LOG_RATIO, Picks, pick
from cvjax._blocks.structure import Blocks, spread_draws
from cvjax._data.folds import Folds
from cvjax._data.sample import Sample, map_rows
from cvjax._runtime.arrays import in_parallel, namespace, with_dtype

# Up to this dimension, the draws fill the space well enough for kernels and high orders.
NARROW = 20
# NUTS takes about this many gradients for a draw of a hierarchical model: a tree of depth 5.
_GRADIENTS = 32
# Enough for a kernel, or for polynomials of order 4 in five dimensions.
_LEAST_DRAWS = 1024
# Each coordinate of g has a few controls, and each of those needs dozens of draws.
_DRAWS_EACH = 128
# Enough draws for a median.
PILOT = 16
# Below this misfit, even order 2 leaves only a hundredth of a block's variance.
_SLIGHT_MISFIT = 0.01
# Where a block is r times narrower than usual, rounding moves a corrected score by about
# r^2 / 10^14. So a further point is dropped past this r.
_SHARPEST = 1e5
# The most numbers in one batch of points, so that the batch stays near a processor's cache.
BATCH_FLOATS = 2**18


class Marginal:
    """The picked draws and further points, corrected for one set of blocks, for any integrand.

    Attributes:
        rows: For each row, the index of the draw that it is, or that it was made from.
        drawn: Which rows are draws, and not further points.
        is_accurate: Whether the blocks are near enough to Gaussian for the nodes.
        sample: The rows' g, with estimates of the marginal scores of g, and no integrands yet.
    """

    def __init__(self, score: Differenced, blocks: Blocks, sample: Sample, folds: Folds) -> None:
        x, weights = with_dtype((sample.shifted, sample.weights), float)
        # Newton's search for each half of the draws starts at the other half's mean and sd.
        rest, cut = blocks.rest, folds.starts[folds.count // 2]
        starts = [start_from(x[part], weights[part]) for part in (slice(cut, None), slice(cut))]
        quadrature = Quadrature.of(score, blocks, spread_draws(x[:cut], PILOT), starts[0])

        wanted = max(len(x) // 4, _DRAWS_EACH * len(rest))
        count = max(min(wanted, len(x) * _GRADIENTS // quadrature.cost), _LEAST_DRAWS)
        picks = pick(x[:, rest if len(rest) <= NARROW else []], weights, folds, count)
        self.blocks, self.rows = blocks, picks.rows.ravel()
        self.drawn, points = picks.stretches.ravel() == 1, x[self.rows]
        moves = (picks.stretches.reshape(-1, 1) - 1) * (points - weights @ x)[:, rest]
        points[:, rest] += moves

        halves = np.split(np.arange(len(points)), [picks.rows[: folds.count // 2].size])
        self.corrections = _corrections(score, quadrature, points, self.drawn, halves, starts)
        scores = np.concatenate([correction.scores for correction in self.corrections])
        parts = ((correction.misfit, correction.narrowing) for correction in self.corrections)
        misfit, narrowing = map(np.concatenate, zip(*parts))
        usual = np.maximum(np.median(misfit[self.drawn]), GAUSSIAN)
        self.is_accurate = bool(usual < _SLIGHT_MISFIT)
        # A further point counts only if it was corrected as well as the usual draw.
        reliable = self.drawn | ((misfit <= usual) & (narrowing < _SHARPEST))
        shares = _weights(picks, moves, scores) * reliable
        self.sample = with_dtype(map_rows(lambda x: x[self.rows], sample), float)._replace(
            shifted=points[:, rest],
            scores=np.where(shares[:, None] > 0, scores, 0),
            weights=shares / shares.sum(),
            origin=np.zeros(len(rest)),
            weighted=bool(np.ptp(shares)),
        )

    def values(self, sample: Sample, function: Function) -> Float[np.ndarray, "m k"]:
        """Uncorrected integrands: from `sample` at draws, and `function` at further points."""
        values = np.array(sample.raw_values[self.rows], float)
        if (further := ~self.drawn & (self.sample.weights > 0)).any():
            points = np.concatenate([correction.points for correction in self.corrections])
            values[further] = function(points[further])
        return values


def _corrections(
    score: Differenced,
    quadrature: Quadrature,
    points: Float[np.ndarray, "m d"],
    drawn: Bool[np.ndarray, " m"],
    halves: list[np.ndarray],
    starts: list[Start],
) -> list[Correction]:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(points))

    def correct(batch: tuple[np.ndarray, Start]) -> Correction:
        rows, start = batch
        return Correction(score, quadrature, points[rows], drawn[rows], start, signs[rows])

    # A power of two fills the blocks in which a compiled function is run.
    size = 1 << (max(BATCH_FLOATS // (quadrature.nodes * points.shape[1]), 16).bit_length() - 1)
    batches = [
        (half[first : first + size], start)
        for half, start in zip(halves, starts)
        for first in range(0, len(half), size)
    ]
    return in_parallel(correct, batches, label="Integrating out blocks")


def start_from(x: Float[Any, "n d"], weights: Float[Any, " n"]) -> Start:
    """The weighted mean and sd of `x`. Any start will do, so an sd of 0 is replaced by 1."""
    xp = namespace(x)
    shares = xp.nan_to_num(weights / weights.sum())
    spread = xp.sqrt(shares @ (x - shares @ x) ** 2)
    return (shares @ x)[None], xp.where(spread > 0, spread, 1)[None]


def _weights(
    picks: Picks, moves: Float[np.ndarray, "m g"], scores: Float[np.ndarray, "m g"]
) -> Float[np.ndarray, " m"]:
    """Each pick's weight, times min(1, c^d p(there) / p(here)) if it was stretched c times.

    The log of the density ratio is the integral of the score, by the trapezoidal rule.
    """
    drawn = np.flatnonzero(picks.stretches == 1)
    sources = drawn[np.searchsorted(picks.rows.ravel()[drawn], picks.rows.ravel())]
    logs = ((scores + scores[sources]) * moves).sum(1) / 2
    logs += moves.shape[1] * np.log(picks.stretches.ravel())
    logs = np.where(logs > LEAST_LOG_RATIO, np.minimum(logs, 0), -np.inf)
    return picks.weights.ravel() * np.exp(logs)
