"""Coordinates that lie on a circle.

Stein's identity holds there only for fields that are periodic. A method gets such fields in two
ways. It can build them from the phases, as Fourier series. Or it can use the chart, which cuts the
circle opposite the draws and stretches it over the whole line. With m the centre of the draws,

    phase - m = pi erf(y / sqrt(2)).

A uniform angle becomes a standard normal y, and a narrow one is only rescaled. A field in y that
grows as a polynomial vanishes at the cut, so it is periodic. The chart takes the place of each
angle in a `Sample`, so that no method can make a control whose mean is not zero.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._numerics.linalg import epsilon
from cvjax._runtime.arrays import constant, namespace, record, set_at, special

# Rayleigh's test of uniformity, n R^2 > -log(level), at the level 1e-4 (Mardia and Jupp, 2000).
_RAYLEIGH = 9.2


@record
class Angles:
    """The periodic coordinates of each draw in radians, and the scores with respect to them."""

    phases: Float[Array, "*rows"]
    scores: Float[Array, "*rows"]


@record
class Chart:
    """The flat `places` of the angles, their `periods`, and the phases opposite the cuts.

    A chart is saved in users' files, so a change to its fields needs a migration.
    """

    centres: Float[Array, " a"]
    places: tuple[int, ...] = eqx.field(static=True)
    periods: tuple[float, ...] = eqx.field(static=True)

    def read(self, draws: Float[Array, "n d"], scores: Float[Array, "n d"]) -> Angles:
        at, unit = np.array(self.places), (np.array(self.periods) / math.tau).astype(draws.dtype)
        return Angles(wrapped(draws[:, at] / unit), scores[:, at] * unit)

    def onto_line(self, angles: Angles, draws: Array, scores: Array) -> tuple[Array, Array]:
        """The draws and the scores, with y and its score in the place of each angle."""
        xp, at = namespace(self, angles), np.s_[:, np.array(self.places)]
        edge = 1 - epsilon(angles.phases)
        shares = xp.clip(wrapped(angles.phases - self.centres) / math.pi, -edge, edge)
        y = 2**0.5 * special(shares).erfinv(shares)
        # The density of y has the factor d phase / dy, whose log has the slope -y.
        slope = math.tau**0.5 * xp.exp(-(y**2) / 2)
        return set_at(draws.copy(), at, y), set_at(scores.copy(), at, angles.scores * slope - y)


def find_chart(periods: tuple[float, ...], draws: Float[Array, "n d"], weights: Array) -> Chart:
    """The chart centred on the draws. `periods` has an entry for each coordinate, 0 for a line."""
    places = tuple(j for j, period in enumerate(periods) if period)
    own = tuple(periods[j] for j in places)
    phases = draws[:, np.array(places)] * (math.tau / np.array(own)).astype(draws.dtype)
    return Chart(constant(centre_of(phases, weights)), places, own)


def centre_of(phases: Float[Array, "n a"], weights: Float[Array, " n"]) -> Float[Array, " a"]:
    """The circular mean, or 0 if the phases may be uniform.

    The mean of uniform phases points at a chance cluster, and a control about it would be biased.
    """
    xp = namespace(phases, weights)
    cosine, sine = weights @ xp.cos(phases), weights @ xp.sin(phases)
    clear = cosine**2 + sine**2 > _RAYLEIGH * (weights @ weights)
    return xp.where(clear, xp.arctan2(sine, cosine), 0)


def wrapped(x: Any, period: Any = math.tau) -> Any:
    """The equal angle that is nearest to zero. A small one keeps all its digits."""
    return x - period * namespace(x).round(x / period)


def centres_of(x: Float[np.ndarray, "n d"], periods: np.ndarray) -> Float[np.ndarray, " d"]:
    """The centre of each column that has a period, in its own units. It is 0 for the others."""
    at, centres = np.flatnonzero(periods), np.zeros(len(periods))
    phases: Any = np.nan_to_num(x[:, at] * math.tau / periods[at], posinf=0, neginf=0)
    weights: Any = np.full(len(x), 1 / len(x))
    centres[at] = centre_of(phases, weights) * periods[at] / math.tau
    return centres


def about(
    centres: Float[np.ndarray, " d"], x: Float[np.ndarray, "n d"], periods: np.ndarray
) -> Float[np.ndarray, "n d"]:
    """Move each column that has a period to within half a turn of its centre."""
    at, x = np.flatnonzero(periods), x.copy()
    x[:, at] = centres[at] + wrapped(x[:, at] - centres[at], periods[at])
    return x
