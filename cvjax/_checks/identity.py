"""A test of Stein's identity: simple controls must have mean zero."""

import math
from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening, standardise
from cvjax._error_bars.batches import Mean
from cvjax._numerics.linalg import epsilon, safe_divide

# The share of correct runs that may fail the test. Every estimate runs it, so it must be rare.
_FALSE_ALARMS = 0.001
TRIALS = ("shift", "scale", "shape")


class IdentityTest(eqx.Module):
    """For each scored coordinate z, the controls `g(z) s + g'(z)` of three bounded functions g."""

    frame: Whitening
    active: Bool[Array, " c"]
    coordinates: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, sample: Sample, coordinates: tuple[int, ...], optional: bool = False
    ) -> None:
        """If the scores are `optional`, one that is zero throughout was not given."""
        self.coordinates = coordinates
        self.frame = standardise(self._take(sample.shifted), sample.weights)
        given = (self._take(sample.scores) != 0).any(0) if optional else True
        self.active = (self.frame.spread > 0) & given

    def standard(self, rows: Sample) -> tuple[Float[Array, "n c"], Float[Array, "n c"]]:
        draws, scores = jax.lax.stop_gradient((self._take(rows.shifted), self._take(rows.scores)))
        return self.frame.position(draws), self.frame.score(scores)

    def controls(self, rows: Sample) -> list[Float[Array, "c n"]]:
        # Bounded functions keep these from being skewed, which would cause false alarms.
        z, s = (array.T for array in self.standard(rows))
        bump = jax.lax.rsqrt(1 + z**2)
        cube = bump**3 * self.active[:, None]
        return [s, z * bump * s + cube, bump * s - z * cube]

    def _take(self, array: Array) -> Array:
        everything = len(self.coordinates) == array.shape[1]
        return array if everything else array[:, np.array(self.coordinates, int)]


def z_scores_of(mean: Mean) -> Float[Array, " c"]:
    """The t statistic of each mean, as the normal deviate that is as unlikely (Wallace, 1959)."""
    value = jax.lax.stop_gradient(mean.value)
    squares = safe_divide(value**2, mean.variance + (100 * epsilon(value) * value) ** 2)
    return jnp.sign(value) * jnp.sqrt((mean.dof - 0.5) * jnp.log1p(squares / mean.dof))


def threshold(tests: int) -> float:
    """Bonferroni's bound for the largest deviate."""
    return -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * tests)) if tests else math.inf
