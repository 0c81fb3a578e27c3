"""Many short chains that are stuck in separate modes.

R-hat cannot show this. Chains that are slow but sound can have any R-hat if they are short enough:
about 6 for four draws with an autocorrelation of 0.95. But such chains overlap, and they go on
forgetting where they started. One test checks each property, allowing for the number of chains.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks.chains import LONG_ENOUGH
from cvjax._checks.identity import threshold, z_scores_of
from cvjax._checks.rhat import rhat_of, variance_ratios
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._error_bars.batches import Mean
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning
from cvjax._runtime.arrays import by_columns, namespace

_STUCK = (
    "The chains disagree in {coordinates} (R-hat {rhat:.2f}), and are not coming together. They "
    "may be stuck in separate modes, whose shares then reflect only where the chains began, and "
    "control variates cannot correct for that. Use a sampler that crosses between modes."
)
# With fewer chains than this, a gap of any size can arise by chance.
_FEWEST_CHAINS = 8
# The delta method needs this many chains, and the autocorrelation needs this many draws to fall.
_MANY_CHAINS, _FEWEST_DRAWS = 32, 15
# Up to this share of the chains may be outliers, or may cross between two stuck groups.
_FEW = 0.05


def short_chains_apart(sample: Sample, frame: Whitening) -> list[Alarm]:
    xp, length = namespace(sample), sample.size // sample.chains
    if sample.chains < _FEWEST_CHAINS or not 1 < length < LONG_ENOUGH:
        return []
    weights = sample.weights.reshape(sample.chains, length)
    whole = (weights > 0).all(1)

    def test(draws: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
        z = Whitening(mean, spread).position(draws).reshape(sample.chains, length, -1)
        # A chain with draws of no weight is replaced by a whole one, and then not counted.
        z = xp.where(whole[:, None, None], z, z[whole.argmax()]) if sample.weighted else z
        stuck = _has_gap(z, whole, sample.dimension)
        if sample.chains >= _MANY_CHAINS and length >= _FEWEST_DRAWS:
            # Bounded, so that no one chain in a tail decides.
            both = xp.tanh(xp.concatenate([z, abs(z)], 2) / 2)
            stuck = stuck | _stops_forgetting(both, whole, sample.dimension).reshape(2, -1).any(0)
        return stuck, variance_ratios(z, weights * whole[:, None], 1e-6).sum(0)

    stuck, ratio = by_columns(test, sample.shifted, frame.mean, frame.spread)
    facts = {"coordinates": stuck, "rhat": rhat_of(xp.where(stuck, ratio, 0).max(), length)}
    return [Alarm(stuck.any(), _STUCK, SampleWarning, facts, "chains_apart")]


def _has_gap(z: Float[Array, "chains length c"], whole: Array, tests: int) -> Bool[Array, " c"]:
    """Whether the chains' means fall into two groups, and hardly any chain crosses between them.

    Among n uniform points, a spacing exceeds a share s of their range with chance (1 - s)^(n - 2).
    Points with one mode crowd inwards more than that. So a spacing with k chains on its thinner
    side is treated as the middle one among n = 2 k points.
    """
    xp, count, means = namespace(z), whole.sum(), z.mean(1)
    means = xp.sort(xp.where(whole[:, None], means, means.max(0)), 0)
    shares = safe_divide(means[1:] - means[:-1], means[-1] - means[0])
    below = np.arange(1, len(z), dtype=np.int32)[:, None]
    thinner = xp.minimum(below, count - below)
    surprise = (2 - 2 * thinner) * xp.log(xp.maximum(1 - shares, 1e-6))
    # A heavy tail has wide spacings too, but only among its last few chains.
    surprise = xp.where(thinner >= _FEW * count, surprise, 0)
    middle = xp.take_along_axis(means[1:] + means[:-1], surprise.argmax(0)[None], 0) / 2
    crossing = ((z.min(1) < middle) & (middle < z.max(1)) & whole[:, None]).sum(0)
    # A normal deviate z is about as unlikely as exp(-z^2 / 2).
    return (surprise.max(0) > threshold(len(z) * tests) ** 2 / 2) & (crossing <= _FEW * count)


def _stops_forgetting(
    z: Float[Array, "chains length c"], whole: Array, tests: int
) -> Bool[Array, " c"]:
    """Whether the autocorrelation has levelled off, at a third or more.

    Let a be the autocorrelation at a lag of a third of the chains' length, and b that at twice the
    lag. Chains that forget at a steady rate have b = a^2, and stuck chains have b = a. Here b must
    be above a^1.1, and above the midpoint a^1.5 by more than chance. The delta method gives the
    error of that difference from the spread between chains.
    """
    xp, lag, count = namespace(z), z.shape[1] // 3, whole.sum(dtype=z.dtype)
    shares = safe_divide(whole.astype(z.dtype), count)
    squares = ((z - shares @ z.mean(1)) ** 2).mean(1)
    unit = safe_divide(1, shares @ squares)
    # For each chain, its part of 1 - a and of 1 - b.
    near, far = (unit * ((z[:, h:] - z[:, :-h]) ** 2).mean(1) / 2 for h in (lag, 2 * lag))
    a, b, squares = 1 - shares @ near, 1 - shares @ far, unit * squares
    slope = 1.5 * xp.sign(a) * abs(a) ** 0.5
    influence = slope * (near - (1 - a) * squares) - (far - (1 - b) * squares)
    dof = xp.maximum(count - 1, 1)
    deviate = z_scores_of(Mean(b - abs(a) ** 1.5, shares @ influence**2 / dof, dof + 0 * a))
    return (b > 1 / 3) & (b > abs(a) ** 1.1) & (deviate > threshold(2 * tests))
