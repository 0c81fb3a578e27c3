"""Nested R-hat, for many short chains in groups that share a start (Margossian et al., 2024).

With K such superchains of M chains each, it is sqrt(1 + B / W). B is the variance of the
superchains' means. W is the variance of the chains' means within a superchain, V, plus the variance
within a chain. Once the starts are forgotten B is about V / M, however short and slow the chains.
"""

import scipy
from jaxtyping import Array, Float

from cvjax._checks.identity import FALSE_ALARMS
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning
from cvjax._runtime.arrays import by_columns, namespace

_REMEMBER = (
    "The chains have not forgotten where they started, in {coordinates} (nested R-hat {rhat:.3f}). "
    "That biases the estimates, and control variates cannot correct for it. Warm up for longer."
)


def nested_rhat(
    values: Float[Array, "n c"], weights: Float[Array, " n"], chains: int, superchains: int
) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
    """Nested R-hat, and M B / V. A draw counts as its weight times its distance from the mean."""
    terms = (values - weights @ values) * (weights[:, None] * len(weights))
    terms = terms.reshape(superchains, chains // superchains, -1, values.shape[1])
    means = terms.mean(2)
    between, among = means.mean(1).var(0, ddof=1), means.var(1, ddof=1).mean(0)
    within = terms.var(2, ddof=1).mean((0, 1)) if terms.shape[2] > 1 else 0
    # Chains that never left their start have no variance but B.
    least = 1e-9 * between
    rhat = (1 + safe_divide(between, among + within + least)) ** 0.5
    return rhat, safe_divide(means.shape[1] * between, among + least)


def starts_remembered(
    sample: Sample, frame: Whitening, superchains: int
) -> tuple[Float[Array, " d"], Alarm]:
    """Nested R-hat of each coordinate, and a test of the draws and their distances from the mean.

    If the starts are forgotten, M B / V has Fisher's F distribution. An excess beyond chance means
    a bias as large as the error bar, so the test needs no tolerance.
    """
    xp, chains = namespace(sample), sample.chains

    def statistics(draws: Array, mean: Array, spread: Array) -> tuple[Array, ...]:
        z = Whitening(mean, spread).position(draws)
        found = (nested_rhat(x, sample.weights, chains, superchains) for x in (z, abs(z)))
        return tuple(map(xp.stack, zip(*found)))

    rhat, ratio = by_columns(statistics, sample.shifted, frame.mean, frame.spread)
    level = 1 - FALSE_ALARMS / ratio.size
    apart = ratio > float(scipy.special.fdtri(superchains - 1, chains - superchains, level))
    facts = {"coordinates": apart.any(0), "rhat": xp.where(apart, rhat, 1).max()}
    return rhat[0], Alarm(apart.any(), _REMEMBER, SampleWarning, facts, "nested_rhat")
