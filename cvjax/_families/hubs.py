"""Hubs: a few coordinates, mostly log scales, given which a hierarchical model is nearly Gaussian.

A linear field is exact for a Gaussian. So a linear field whose coefficients vary with the hubs is
nearly exact for such a model. A "factor" is a monomial in bounded functions t of the hubs, such as
t_0 t_1. To "bend" a field is to multiply it by a factor.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.field import Factor
from cvjax._families.rows import Rows, weighted_mean
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import namespace

# A fourth hub would double the number of products of two hubs, for no gain.
HUBS = 3
# The degree in each hub of each factor: all of degree 1, and then all of degree 2.
_DEGREES = np.array(
    [
        np.bincount(term, minlength=HUBS)
        for degree in (1, 2)
        for term in itertools.combinations_with_replacement(range(HUBS), degree)
    ]
)
LINEAR, QUADRATIC = HUBS, len(_DEGREES)
_ALL = range(QUADRATIC)
# A hub saturates at this many standard deviations, so that a draw in its tail has bounded leverage.
_SATURATION = 3.5
# A score counts as linear if a line leaves less than this share of its variance.
_ROUNDING = 1e-9


class Hubs(NamedTuple):
    """The hubs h, and their map to t: `exp(power * h)`, standardised and then saturated.

    The power removes the skew (Box and Cox, 1964). It turns a log scale that is weakly identified
    back into a scale, in which a non-centred model is polynomial.

    Attributes:
        axes: A unit vector for each hub, or zero if there are too few coordinates.
        centres: The mean of each monomial, which is subtracted to give its factor.
    """

    axes: Float[Array, "h d"]
    power: Float[Array, "h 1 1"]
    mean: Float[Array, "h 1 1"]
    unit: Float[Array, "h 1 1"]
    centres: Float[Array, " factors"]

    def at(self, rows: Rows) -> Float[Array, "h folds m"]:
        return rows.dot(self.axes[None], rows.position)

    def factors(self, h: Float[Array, "h folds m"], which: range = _ALL) -> Factor:
        """The centred monomials in t, and their slopes. `which` picks rows of `_DEGREES`."""
        xp, grown = namespace(h), _exponential(self.power, h)
        t = xp.tanh((grown - self.mean) * self.unit / _SATURATION)
        slope = (1 - t**2) * self.unit * self.power * grown
        t, degrees = _SATURATION * t, _DEGREES[list(which)].T
        powers = xp.stack([xp.ones_like(t), t, t * t], 1)
        parts = [powers[j, degrees[j]] for j in range(HUBS)]
        slopes = {
            j: degrees[j, :, None, None].astype(t.dtype)
            * powers[j, np.maximum(degrees[j] - 1, 0)]
            * (slope[j] * parts[j - 1] * parts[j - 2])
            for j in range(HUBS)
        }
        centres = self.centres[which.start : which.stop, None, None]
        return Factor(parts[0] * parts[1] * parts[2] - centres, slopes)


def find_hubs(
    z: Float[Array, "d folds m"],
    s: Float[Array, "d folds m"],
    weights: Float[Array, "folds m"],
    moves: Float[Array, " d"],
    hessian: Float[Array, "d d"],
) -> Hubs:
    """Take as hubs the coordinates whose scores s are least well explained by `hessian @ z`."""
    xp, d = namespace(z), len(z)
    left = s - xp.tensordot(hessian, z, 1)
    nonlinear = weighted_mean((left - weighted_mean(left, weights)[:, None, None]) ** 2, weights)
    share = safe_divide(nonlinear, weighted_mean(s**2, weights))
    share = xp.pad(xp.where(share > _ROUNDING, share, 0) + moves, (0, HUBS))
    chosen = xp.argsort(-share, stable=True)[:HUBS]
    axes = (chosen[:, None] == np.arange(d)) * moves
    h = xp.tensordot(axes, z, 1)

    # An even number of powers leaves out zero. Past 1, the exponential is ruled by a few draws.
    powers = xp.linspace(-1, 1, 20, dtype=z.dtype)
    grown = _exponential(powers[:, None, None], h[:, None])
    mean = weighted_mean(grown, weights)
    centred = grown - mean[..., None, None]
    # With too few coordinates a hub is empty. Its unit is zero, or a fit would magnify rounding.
    unit = safe_divide(axes.sum(1, keepdims=True), safe_sqrt(weighted_mean(centred**2, weights)))
    best = xp.argmin(abs(weighted_mean(centred * centred * centred, weights) * unit**3), 1)
    place = np.arange(HUBS), best
    shape = (x[:, None, None] for x in (powers[best], mean[place], unit[place]))
    hubs = Hubs(axes, *shape, centres=xp.zeros(QUADRATIC, z.dtype))
    return hubs._replace(centres=weighted_mean(hubs.factors(h).value, weights))


def _exponential(power: Array, h: Array) -> Array:
    # The bound keeps float32 finite. It lies far past the point at which a hub saturates.
    xp = namespace(power, h)
    return xp.exp(xp.minimum(power * h, 20))
