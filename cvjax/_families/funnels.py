"""Find the coordinates along which the posterior narrows into a funnel.

Where a scale is small, the scores of what it governs grow as its inverse, and a sampler with one
step size seldom goes there. A control whose field moves that scale has mean zero only thanks to
those few draws. In a run that lacks them it is biased, and nothing in the run shows it.
"""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, TailWarning
from cvjax._runtime.arrays import namespace

# About the steepness of a log scale with sd 0.3 and no skew. In simulated funnels, intervals
# covered below this steepness and failed above it.
_STEEP = 1.15
# The scale must govern this many coordinates.
_GOVERNED = 3
# The sd of the log of a squared Gaussian, with the floor below.
_NOISE, _FLOOR = 1.9, 0.01
# The most scores that are looked at, which bounds the work in many dimensions.
_MOST_SCORES = 1024


_FUNNEL = (
    "The posterior narrows into a funnel along {coordinates}, whose neck a sampler seldom visits. "
    "So the error bars are wider, and even so they may be too small. Switch between the centred "
    "and the non-centred model, or give that scale a prior that keeps it from zero."
)


def funnel_alarm(found: Bool[Array, " d"]) -> Alarm:
    return Alarm(found.any(), _FUNNEL, TailWarning, {"coordinates": found}, "funnel")


def necks(
    z: Float[Array, "n d"], s: Float[Array, "n d"], weights: Float[Array, " n"]
) -> Bool[Array, " d"]:
    """From how much each log(s_k^2) rises in the tails of each other coordinate z_j.

    The steepness is that rise times 1 + the skewness towards that tail. Scores that grow towards a
    short tail, as those of a non-centred model do, cannot grow far. Nor can those that have
    levelled off, so the rise counts only as far as their slope within the tail bears it out.
    """
    xp, d = namespace(z), z.shape[1]
    if d <= _GOVERNED:
        return xp.zeros(d, bool)
    seen = np.arange(0, d, -(-d // _MOST_SCORES))
    s, z = s[:, seen], z * safe_divide(1, xp.sqrt(weights @ z**2))
    sizes = xp.log((s * safe_divide(1, weights @ abs(s))) ** 2 + _FLOOR)
    sizes, skewness = sizes - weights @ sizes, weights @ (z * z * z)

    def is_neck(side: int) -> Array:
        tail = xp.maximum(side * z.T - 1, 0) * weights
        tail = tail * safe_divide(1, tail.sum(1, keepdims=True))
        rises = tail @ sizes * (np.arange(d)[:, None] != seen)
        rise = xp.sort(rises, 1)[:, -_GOVERNED]
        # Chance alone makes the largest of so many rises about this large.
        chance = _NOISE * xp.sqrt(2 * math.log(rises.size) * (tail**2).sum(1))
        governed = xp.argsort(rises, 1)[:, -_GOVERNED:]
        # The regression of the governed sizes on the position, among the draws in the tail.
        inside = (side * z.T > 1) * weights
        offsets = side * z.T - safe_divide((inside * side * z.T).sum(1), inside.sum(1))[:, None]
        lever = safe_divide(inside * offsets, (inside * offsets**2).sum(1, keepdims=True))
        slope = xp.take_along_axis(lever @ sizes, governed, 1).mean(1)
        borne_out = xp.minimum(rise, slope * (tail * side * z.T).sum(1))
        return (rise > chance) & (borne_out * (1 + side * skewness) > _STEEP)

    return is_neck(1) | is_neck(-1)
