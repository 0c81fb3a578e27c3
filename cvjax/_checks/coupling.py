"""Find chains that share their random numbers, and so are copies of each other or become so."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._checks.identity import threshold
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning
from cvjax._runtime.arrays import namespace

SHARED_SEED = "shared_seed"
_SHARED = (
    "Chains {first} and {second} are copies, or take nearly the same steps (correlation "
    "{correlation:.2f}), as if they had the same seed. They count as one chain, so no control can "
    "be judged on draws that it has not seen. Give each chain its own seed or key, or drop the "
    "duplicates."
)
# The most chains that are compared with all the others, and the most coordinates and draws used.
# Copies matter only if many chains have one, and then one of the compared chains will too.
_MOST_CHAINS, _MOST_COLUMNS, _MOST_DRAWS = 16, 32, 2**16
# Two chains with a lower correlation add under a tenth to the variance of their mean.
_MATTERS = 0.1
# Chains of at most this many draws have too few innovations to test.
_SHORT = 8


class Coupling(NamedTuple):
    """The pair of chains that is most alike.

    Attributes:
        copies: How many chains stand for one independent chain, which is 1 if all is well.
    """

    copies: Float[Array, ""]
    first: Int[Array, ""]
    second: Int[Array, ""]
    correlation: Float[Array, ""]

    def alarm(self) -> Alarm:
        facts = {"first": self.first, "second": self.second, "correlation": self.correlation}
        return Alarm(self.copies > 1, _SHARED, SampleWarning, facts, SHARED_SEED)


def of_chains(sample: Sample, frame: Whitening, continuous: bool) -> Coupling:
    """Find the most alike pair of chains. Unless `continuous`, chains can coincide by chance."""
    xp, count, dtype = namespace(sample), sample.chains, sample.weights.dtype
    if not 1 < count < sample.size:
        one, place = xp.ones((), dtype), xp.zeros((), np.int32)
        return Coupling(one, place, place, xp.zeros((), dtype))
    chosen = np.unique(np.linspace(0, count - 1, _MOST_CHAINS).round().astype(np.int32))
    # Coupled chains meet late, so take the last draws.
    kept, stride = np.s_[:, -max(_MOST_DRAWS // count, 64) :], -(-sample.dimension // _MOST_COLUMNS)
    draws = sample.shifted.reshape(count, -1, sample.dimension)[kept][..., ::stride]
    present = sample.weights.reshape(count, -1, 1)[kept] > 0
    steps = (draws[:, 1:] - draws[:, :-1]) * safe_divide(1, frame.spread[::stride])
    steps = steps * (present[:, 1:] & present[:, :-1])

    # A continuous chain that moves never retraces another by chance, however short it is.
    same = (draws[chosen, None, -_SHORT:] == draws[:, -_SHORT:]).all((2, 3))
    r = (same & (steps[:, 1 - _SHORT :] != 0).any((1, 2)) & continuous).astype(dtype)
    if draws.shape[1] > _SHORT:
        tested = _correlations(_innovations(steps), chosen, continuous)
        r = xp.where(tested > 0, tested, r)
    r = r * (chosen[:, None] != np.arange(count))
    row, column = xp.unravel_index(r.argmax(), r.shape)
    # The variance of a sum over chains is that of independent ones times the mean row sum.
    return Coupling(1 + r.sum(1).mean(), xp.asarray(chosen)[row], column, r.max())


def _correlations(
    innovations: Float[Array, "chains steps c"], chosen: np.ndarray, continuous: bool
) -> Float[Array, "chosen chains"]:
    """The correlations of the `chosen` chains with every chain, or 0 where chance explains them.

    With p_t the product of two chains' innovations at step t, their correlation r is worth m terms,
    where m r^2 = (sum p_t)^2 / sum p_t^2. The likelihood ratio against independence gives
    z^2 = -(m - 1) log(1 - r^2). For discrete chains, r^2 takes the place of that log.
    """
    xp, steps = namespace(innovations), innovations.swapaxes(0, 1)
    products, squares = steps[:, chosen] @ steps.mT, (steps**2).sum((0, 2))
    sizes = squares[chosen, None] * squares
    r, terms = safe_divide(products.sum(0), sizes**0.5), safe_divide(sizes, (products**2).sum(0))
    evidence = -xp.log(xp.maximum(1 - r**2, 1e-6)) if continuous else r**2
    # The innovations keep some autocorrelation, so the variance of their statistic is doubled.
    return r * ((r > _MATTERS) & ((terms - 1) * evidence > 2 * threshold(r.size) ** 2))


def _innovations(steps: Float[Array, "chains steps c"]) -> Float[Array, "chains fewer c"]:
    """Each step, less what the two before it predict, by Burg's recursion.

    Independent chains have uncorrelated innovations, however they drift or oscillate.
    """
    forward = backward = steps
    for _ in range(2):
        late, early = forward[:, 1:], backward[:, :-1]
        slope = safe_divide(2 * (late * early).sum((0, 1)), (late**2 + early**2).sum((0, 1)))
        forward, backward = late - slope * early, early - slope * late
    return forward * safe_divide(1, (forward**2).mean((0, 1)) ** 0.5)
