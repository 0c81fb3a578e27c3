"""Signs that a sampler failed. Stein's identity holds within a mode, so it cannot show these."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._checks.identity import threshold
from cvjax._data.sample import Sample
from cvjax._data.whitening import standardise
from cvjax._error_bars.batches import Batches
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning

_APART = (
    "Chain {chain} is far from the others in flat coordinate {column} (R-hat {rhat:.2f}). It may "
    "be stuck or in another mode, and control variates cannot correct for that."
)
_FROZEN = (
    "Chain {chain} is frozen: it does not move for about {length:,.0f} draws in a row. Those draws "
    "bias the estimate. Drop that chain, or sample again with a smaller step or another start."
)
_SWAPPED = (
    "`draws` has {chains:,} chains of {length:,} draws, and neighbouring chains are correlated, so "
    "the axes are probably swapped and the error bar is wrong. Transpose to (chain, draw, ...)."
)
_DIVERGED = (
    "The sampler diverged at {count:,} of its draws, most often in chain {chain}. It may have "
    "missed part of the posterior, and control variates cannot correct for that. Raise the "
    "target acceptance rate, or reparameterise the model, and sample again."
)
# Short chains differ by chance. From this length, an R-hat over the bound is rare if they mix.
_LONG_ENOUGH, _MOST_RHAT = 50, 1.15


def chains_apart(sample: Sample, draws: Array) -> list[Alarm]:
    """R-hat of Gelman and Rubin (1992): sqrt(1 + variance between chains / variance within)."""
    if sample.chains == 1:
        return []
    chains = sample.shifted.reshape(sample.chains, -1, sample.dimension)
    weights = sample.weights.reshape(sample.chains, -1, 1)
    shares = weights.sum(1)
    means = safe_divide((weights * chains).sum(1), shares)
    within = (weights * (chains - means[:, None]) ** 2).sum((0, 1))
    between = shares * (means - (shares * means).sum(0)) ** 2
    moves = chains.max((0, 1)) > chains.min((0, 1))
    ratio = jnp.where(moves, between.sum(0) / within, 0) * sample.chains / (sample.chains - 1)
    column = jnp.argmax(ratio)
    rhat = jnp.sqrt(1 + ratio[column])
    facts = {"chain": jnp.argmax(between[:, column]), "column": column, "rhat": rhat}
    raised = (rhat > _MOST_RHAT) & (draws >= _LONG_ENOUGH * sample.chains)
    return [Alarm(raised, _APART, SampleWarning, facts, "chains_apart")]


def moved(sample: Sample) -> Float[Array, "n 1"]:
    """1 for each draw that differs from the one before."""
    changes = (sample.shifted[1:] != sample.shifted[:-1]).any(1)
    return jnp.pad(changes, (1, 0), constant_values=True)[:, None].astype(sample.weights.dtype)


def frozen_chain(moves: Batches, draws: Array, chains: int, continuous: bool) -> Alarm:
    """A stretch with no move, too long to be chance for a chain that moves as often as the rest.

    It must also be a twentieth of a chain, since a shorter one hardly moves the estimate.
    """
    rate, weights = moves.sums.ravel(), moves.weights.ravel()
    place, counted = jnp.arange(len(rate)), jnp.cumsum(weights > 0)
    stretches = counted - counted[jax.lax.cummax(jnp.where(rate > 0, place, 0))]
    end = jnp.argmax(stretches)
    length = stretches[end] * (draws / moves.count)
    elsewhere = rate.sum() * draws / jnp.maximum(draws - length, 1)
    # The chance of such a stretch at any one place is exp(-length * elsewhere).
    unlikely = length * elsewhere > 25
    stuck = continuous & (length >= _LONG_ENOUGH) & (length >= 0.9 * draws / chains)
    facts = {"chain": jnp.array(moves.chain)[end], "length": length}
    raised = (unlikely & (length >= 0.05 * draws / chains)) | stuck
    return Alarm(raised, _FROZEN, SampleWarning, facts, "frozen_chain")


def swapped_axes(sample: Sample) -> list[Alarm]:
    """Many short chains are fine if they are independent. Consecutive draws are not."""
    length = sample.size // sample.chains
    if sample.chains <= length:
        return []
    z = standardise(sample.shifted, sample.weights).position(sample.shifted)
    z = z.reshape(sample.chains, length, -1)
    # Squares show the dependence of a sampler whose draws are uncorrelated, as those of NUTS can
    # be.
    both = jnp.concatenate([z, jnp.abs(z) - jnp.abs(z).mean((0, 1))], 2)
    products = (both[1:] * both[:-1]).sum(1)
    scores = safe_divide(jnp.abs(products.sum(0)), jnp.sqrt((products**2).sum(0)))
    facts = {"chains": jnp.array(sample.chains), "length": jnp.array(length)}
    raised = scores.max() > threshold(len(scores))
    return [Alarm(raised, _SWAPPED, SampleWarning, facts, "swapped_axes")]


def divergences(diverging: Bool[Array, "chains length"]) -> Alarm:
    counts = diverging.sum(1)
    facts = {"count": counts.sum(), "chain": jnp.argmax(counts)}
    return Alarm(counts.any(), _DIVERGED, SampleWarning, facts, "divergences")
