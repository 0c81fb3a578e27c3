"""Signs that a sampler failed. Stein's identity holds within a mode, so it cannot show these."""

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks.identity import threshold
from cvjax._checks.rhat import rhat_of, variance_ratios
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._error_bars.batches import Batches
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning
from cvjax._runtime.arrays import by_columns, namespace

_APART = (
    "Chain {chain} drifts, or is far from the others, in {coordinates} (R-hat {rhat:.2f}). It may "
    "be stuck, in another mode or still warming up, and control variates cannot correct for that."
)
_APART_IN_TABLE = (
    "The `r_hat` of {quantities} is up to {rhat:.2f}: the chains drift or disagree, and control "
    "variates cannot correct for that. Sample for longer, and look for other modes."
)
_FROZEN = (
    "Chain {chain} is frozen: it does not move for about {length:,.0f} draws in a row. Those draws "
    "bias the estimate. Drop that chain, or sample again with a smaller step or another start."
)
_STUCK = (
    "The draws never move in {coordinates}, so every estimate is conditional on that value. If the "
    "sampler is stuck there, sample again. If it is meant to be constant, leave it out of `draws`."
)
_SWAPPED = (
    "`draws` has {chains:,} chains of {length:,} draws, and neighbouring chains are correlated, so "
    "the axes are probably swapped and the error bar is wrong. Transpose to (chain, draw, ...). "
    "If they are not swapped, make sure that no two chains have the same seed."
)
_DIVERGED = (
    "The sampler diverged at {count:,} of its draws{where}. It may have missed part of the "
    "posterior, and control variates cannot correct for that. Raise the target acceptance rate, or "
    "reparameterise the model, and sample again."
)
# Shorter chains differ, or stand still, by chance. `modes.py` has the tests for short chains.
LONG_ENOUGH = 50


def rhat_limit(draws: Array | int, chains: int) -> Array:
    """The R-hat above which chains count as apart.

    R-hat^2 - 1 is about a chi-square over the effective draws in half a chain. The limit is 1.05,
    and more where chance alone would often reach that: up to 1.15 for short chains, and more still
    for one or two chains, whose halves give few degrees of freedom.
    """
    xp, length = namespace(draws), draws / chains
    excess = xp.clip(64 / length, 1.05**2 - 1, 1.15**2 - 1) * max(1, 3 / chains)
    return xp.where(length >= LONG_ENOUGH, xp.sqrt(1 + excess), np.inf)


def chains_apart(sample: Sample, frame: Whitening) -> list[Alarm]:
    """Split R-hat of the draws and of their distances from the mean (Vehtari et al., 2021)."""
    xp, length = namespace(sample), sample.size // sample.chains
    if length < LONG_ENOUGH:
        return []

    def halves(rows: Array) -> Array:
        kept = rows.reshape(sample.chains, length, -1)[:, length % 2 :]
        return kept.reshape(2 * sample.chains, length // 2, -1)

    weights = halves(sample.weights)[..., 0]

    def ratios(draws: Array, mean: Array, spread: Array) -> Array:
        z = halves(Whitening(mean, spread).position(draws))
        return xp.stack([variance_ratios(x, weights, 1e-3) for x in (z, abs(z))])

    parts = by_columns(ratios, sample.shifted, frame.mean, frame.spread)
    ratio = parts.sum(1).max(0)
    limit = rhat_limit(xp.round(1 / (sample.weights @ sample.weights)), sample.chains)
    # The limit is for R-hat without its factor for short chains, which errs towards a warning.
    apart = 1 + ratio > limit**2
    chain = xp.argmax(parts[:, :, xp.argmax(ratio)].max(0)) // 2
    facts = {"chain": chain, "coordinates": apart, "rhat": rhat_of(ratio.max(), length // 2)}
    return [Alarm(apart.any(), _APART, SampleWarning, facts, "chains_apart")]


def rows_apart(rhat: np.ndarray, draws: int, chains: int) -> Alarm:
    """The `chains_apart` finding, from the R-hat of the rows of a summary table."""
    apart = rhat > rhat_limit(draws, chains)
    facts = {"quantities": apart, "rhat": np.max(rhat, initial=1, where=apart)}
    return Alarm(apart.any(), _APART_IN_TABLE, SampleWarning, facts, "chains_apart")


def moved(sample: Sample) -> Float[Array, "n 1"]:
    """1 for each draw that differs from the one before."""
    changes = (sample.shifted[1:] != sample.shifted[:-1]).any(1)
    padded = namespace(sample).pad(changes, (1, 0), constant_values=True)
    return padded[:, None].astype(sample.weights.dtype)


def frozen_chain(moves: Batches, chains: int, continuous: bool) -> Alarm:
    """An alarm for a stretch with no move, too long for chance at the usual rate of moves.

    The stretch must also be a twentieth of a chain, since a shorter one hardly moves the estimate.
    """
    xp, draws = namespace(moves), moves.draws
    rate, weights = moves.sums.ravel(), moves.weights.ravel()
    place, counted = xp.arange(len(rate)), xp.cumsum(weights > 0)
    stretches = counted - counted[xp.maximum.accumulate(xp.where(rate > 0, place, 0))]
    end = xp.argmax(stretches)
    length = stretches[end] * (draws / moves.count)
    elsewhere = rate.sum() * draws / xp.maximum(draws - length, 1)
    # The chance of such a stretch at any one place is exp(-length * elsewhere).
    unlikely = length * elsewhere > 25
    stuck = continuous & (length >= LONG_ENOUGH) & (length >= 0.9 * draws / chains)
    facts = {"chain": xp.array(moves.chain)[end], "length": length}
    raised = (unlikely & (length >= 0.05 * draws / chains)) | stuck
    return Alarm(raised, _FROZEN, SampleWarning, facts, "frozen_chain")


def stuck_coordinates(frame: Whitening, scored: tuple[int, ...]) -> Alarm:
    stuck = (frame.spread == 0) & np.isin(np.arange(len(frame.spread)), scored)
    return Alarm(stuck.any(), _STUCK, SampleWarning, {"coordinates": stuck}, "stuck_coordinate")


def swapped_axes(sample: Sample, frame: Whitening, explained: Array) -> list[Alarm]:
    """An alarm for correlated neighbouring chains, as when the chain and draw axes are swapped.

    Many short chains are fine if they are independent. There is no alarm if their dependence is
    `explained` by a seed that they share.
    """
    xp, length = namespace(sample), sample.size // sample.chains
    if sample.chains <= length:
        return []
    z = frame.position(sample.shifted).reshape(sample.chains, length, -1)
    # Absolute values show dependence even if the draws are uncorrelated, as those of NUTS can be.
    both = xp.concatenate([z, abs(z) - abs(z).mean((0, 1))], 2)
    products = (both[1:] * both[:-1]).sum(1)
    scores = safe_divide(abs(products.sum(0)), xp.sqrt((products**2).sum(0)))
    facts = {"chains": xp.array(sample.chains), "length": xp.array(length)}
    raised = (scores.max() > threshold(len(scores))) & ~explained
    return [Alarm(raised, _SWAPPED, SampleWarning, facts, "swapped_axes")]


def divergences(diverging: Bool[Array, "chains length"]) -> Alarm:
    counts = diverging.sum(1)
    return divergent(counts.sum(), namespace(counts).argmax(counts))


def divergent(count: Array, chain: Array | None = None) -> Alarm:
    where = "" if chain is None else ", most often in chain {chain}"
    facts = {"count": count} | ({} if chain is None else {"chain": chain})
    return Alarm(
        count > 0, _DIVERGED.replace("{where}", where), SampleWarning, facts, "divergences"
    )
