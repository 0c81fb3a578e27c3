"""A test of Stein's identity: simple controls must have mean zero."""

import math
from statistics import NormalDist

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._error_bars.batches import Batches, Mean
from cvjax._numerics.linalg import epsilon, safe_divide
from cvjax._runtime.arrays import namespace, set_at

# The share of correct runs that would fail the test if its error bars were exact. It is small since
# noisy error bars make the true share several times larger, and a failure costs all the gain.
FALSE_ALARMS = 1e-4
TRIALS = ("shift", "scale", "shape", "cross")
# The most draws, and the most coordinates, that choose the direction of each cross trial.
_MOST_PARTNERS = 2048


class IdentityTest(eqx.Module):
    """For each scored coordinate z, the controls `g s + dg/dz` of four bounded functions g.

    Three of the g are functions of z. The fourth, the cross trial, is a function of the other
    coordinates, and finds draws with the right marginals but the wrong correlations. It is chosen
    on the first half of the draws, and tested on the second.
    """

    frame: Whitening
    active: Bool[Array, " c"]
    partners: Float[Array, "c m"]
    coordinates: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, sample: Sample, frame: Whitening, coordinates: tuple[int, ...], optional: bool = False
    ) -> None:
        """If the scores are `optional`, skip any coordinate whose score is always zero."""
        self.coordinates = coordinates
        self.frame = Whitening(self._take(frame.mean), self._take(frame.spread))
        given = (self._take(sample.scores) != 0).any(0) if optional else True
        self.active = (self.frame.spread > 0) & given

        # Off the diagonal, E[g(z_i) s_j] should be zero. Squaring the estimates favours the pairs
        # where it is not.
        few = thin(sample, 2 * _MOST_PARTNERS)
        (z, s), weights = self.standard(few), few.weights[: few.size // 2]
        z, s = z[: len(weights), :: self._stride], s[: len(weights)]
        products = (s.T * weights) @ (z * (1 + z**2) ** -0.5)
        products = products * (
            np.arange(s.shape[1])[:, None] != np.arange(0, s.shape[1], self._stride)
        )
        products = products * safe_divide(1, abs(products).sum(1, keepdims=True))
        self.partners = products * abs(products)

    def standard(self, rows: Sample) -> tuple[Float[Array, "n c"], Float[Array, "n c"]]:
        draws, scores = self._take(rows.shifted), self._take(rows.scores)
        return self.frame.position(draws), self.frame.score(scores)

    def controls(self, rows: Sample) -> list[Float[Array, "c n"]]:
        # Bounded functions keep these from being skewed, which would cause false alarms.
        z, s = (array.T for array in self.standard(rows))
        square = 1 / (1 + z * z)
        bump = namespace(z).sqrt(square)
        step, cube = z * bump, bump * square * self.active[:, None]
        return [
            s if rows.chart is None else self._around_circles(s, rows),
            step * s + cube,
            bump * s - z * cube,
            (self.partners @ step[:: self._stride]) * s,
        ]

    def _around_circles(self, scores: Float[Array, "c n"], rows: Sample) -> Float[Array, "c n"]:
        """For angles, use the score of the phase, which also detects a jump at the chart's cut."""
        assert rows.chart and rows.angles
        _, own, theirs = np.intersect1d(self.coordinates, rows.chart.places, return_indices=True)
        return set_at(scores.copy(), own, rows.angles.scores.T[theirs])

    @property
    def _stride(self) -> int:
        return len(self.coordinates) // _MOST_PARTNERS + 1

    def _take(self, array: Array) -> Array:
        everything = len(self.coordinates) == array.shape[-1]
        return array if everything else array[..., np.array(self.coordinates, int)]


def z_scores_of_trials(controls: Batches) -> Float[Array, "trials c"]:
    """The z-score of each trial and coordinate, from the batch sums of `IdentityTest.controls`."""
    xp, (folds, _, columns) = namespace(controls), controls.sums.shape
    own, half = columns // len(TRIALS) * (len(TRIALS) - 1), -(-folds // 2)
    unit = safe_divide(1, controls.weights[half:].sum())
    sums, weights = controls.sums[half:, :, own:] * unit, controls.weights[half:] * unit
    unseen = Batches(sums, weights, controls.draws, controls.chain[half * sums.shape[1] :])
    cross = xp.where(unseen.count > 8, z_scores_of(unseen.average()), 0)
    scores = [z_scores_of(controls.of(controls.sums[..., :own]).average()), cross]
    return xp.concatenate(scores).reshape(len(TRIALS), -1)


def z_scores_of(mean: Mean) -> Float[Array, " c"]:
    """The t statistic of each mean, as the normal deviate that is as unlikely (Wallace, 1959)."""
    xp, value = namespace(mean), mean.value
    squares = safe_divide(value**2, mean.variance + (100 * epsilon(value) * value) ** 2)
    return xp.sign(value) * xp.sqrt((mean.dof - 0.5) * xp.log1p(squares / mean.dof))


def threshold(tests: int) -> float:
    """Bonferroni's bound for the largest deviate."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * tests)) if tests else math.inf
