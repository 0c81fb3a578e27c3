"""Signs that a few draws rule an estimate: heavy tails, heavy weights and rare events."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Batches
from cvjax._error_bars.pareto import hill_index, is_heavy, tail_index
from cvjax._error_bars.proportions import ENOUGH_EVENTS, adjusted_variance
from cvjax._runtime.alarms import Alarm, SampleWarning, TailWarning
from cvjax._runtime.arrays import by_columns, namespace

_FEW = (
    "The {draws:,} `draws` are worth only about {effective:.0f} independent ones, too few for a "
    "reliable error bar. Run the sampler for longer."
)
_DOMINATED = (
    "`log_weights` are dominated by a few draws: the effective sample size is {effective:.1f} of "
    "{draws:,}, so the error bar is unreliable. Use a wider proposal, or more draws."
)
_HEAVY_WEIGHTS = (
    "The weights in `log_weights` have a heavy tail (Pareto k = {index:.2f}), so their variance "
    "may be infinite and the error bar too small. Use a proposal with wider tails."
)
_RARE = (
    "Fewer than ten draws lie in the tail beyond a threshold of {quantities}, or make separate "
    "visits to that rare event, so its error bar is rough. Take more draws, or a level "
    "nearer the middle. With `log_weights`, move the proposal towards it."
)
# How many draws find an integrand's usual value, and how many show the tail of the weights.
_VOTERS, _MOST_WEIGHTS = 16, 2**13


class Ranges(NamedTuple):
    """The least and the greatest value of each integrand, and how many draws differ from each.

    Attributes:
        unusual: How many draws differ from the value that nearly all have, if there is one.
        visits: How many runs of consecutive draws the unusual draws form.
    """

    low: Float[Array, " k"]
    high: Float[Array, " k"]
    above_low: Array
    below_high: Array
    unusual: Array
    visits: Array

    def is_bounded(self, draws: Array) -> Bool[Array, " k"]:
        """Whether the integrand is bounded, like an indicator or a probability, and has no tail."""
        return (self.above_low + self.below_high <= draws) | is_probability(self.low, self.high)

    def is_rare(self, draws: Array, steps: Array) -> Bool[Array, " k"]:
        """Whether nearly all draws have one value. A constant counts only with a known step."""
        # Independent draws are neighbours by chance, so visits count only where the chain lingers.
        lingers = self.unusual >= 2 * self.visits
        events = namespace(self).where(lingers, self.visits, self.unusual)
        few = (events < ENOUGH_EVENTS) & (4 * self.unusual < draws)
        return few & ((self.unusual > 0) | (steps > 0))


def is_probability(low: Array, high: Array) -> Bool[Array, " k"]:
    """Whether the values lie in [0, 1] and span a tenth of it, so a tail cannot go much further."""
    return (low >= 0) & (high <= 1) & (high - low > 0.1)


def ranges(sample: Sample) -> Ranges:
    xp, present = namespace(sample), sample.weights[:, None] > 0
    voters = thin(sample, _VOTERS).raw_values
    usual = xp.sort(voters, 0)[len(voters) // 2]

    def of(values: Array, usual: Array) -> Ranges:
        # A row of weight zero repeats one that has weight.
        low, high = values.min(0), values.max(0)
        flags = [(values != value) & present for value in (low, high, usual)]
        arrivals = flags[-1] & ~xp.pad(flags[-1][:-1], ((1, 0), (0, 0)))
        return Ranges(low, high, *(x.sum(0, dtype=np.int32) for x in (*flags, arrivals)))

    return by_columns(of, sample.raw_values, usual)


def rare_events(rare: Bool[Array, " k"]) -> Alarm:
    return Alarm(rare.any(), _RARE, TailWarning, {"quantities": rare}, "rare_threshold")


def rare_variance(rare: Array, found: Ranges, size: Array, draws: Array) -> Float[Array, " k"]:
    """The variance of a proportion, for a rare event that moves the integrand by `size`."""
    return namespace(size).where(rare, size**2 * adjusted_variance(found.unusual / draws, draws), 0)


def too_few(draws: Array, effective: Array) -> Alarm:
    facts = {"draws": draws, "effective": effective}
    return Alarm(effective < _enough(draws), _FEW, SampleWarning, facts, "few_draws")


def describe_weights(sample: Sample) -> tuple[Array, Array, Array]:
    """1 / sum(w^2), how many draws have the greatest weight, and the index of their tail.

    The index is the lower of two estimates from single weights, so it needs no margin for chance.
    """
    weights = sample.weights
    few = weights[:: -(-sample.size // _MOST_WEIGHTS), None]
    index, count = 0 * weights[0], (few > 0).sum(dtype=few.dtype)
    if sample.weighted:
        index = namespace(few).minimum(tail_index(few, count), hill_index(few, count))[0]
    return 1 / (weights @ weights), (weights == weights.max()).sum(), index


def heavy_weights(batches: Batches, effective: Array, at_top: Array, least: Array) -> list[Alarm]:
    """Alarms for dominant or heavy-tailed weights, given the results of `describe_weights`."""
    xp = namespace(batches)
    index = tail_index(batches.weights.reshape(-1, 1), batches.count)[0]
    # Weights of a few distinct sizes, as from a mask or from counts, have no tail.
    unbounded = (is_heavy(index, batches.count) | (least > 0.5)) & (at_top < 5)
    dominated = effective < 1.5 * _enough(batches.draws)
    facts = {"draws": batches.draws, "effective": effective, "index": xp.maximum(index, least)}
    return [
        Alarm(dominated, _DOMINATED, SampleWarning, facts, "heavy_weights"),
        Alarm(unbounded, _HEAVY_WEIGHTS, TailWarning, facts, "heavy_weights"),
    ]


def _enough(draws: Array) -> Array:
    # A variance from 20 draws is good to a third. A short run's effective sample size is noisy, so
    # it must fall further before it counts as too small.
    return namespace(draws).clip(draws / 6, 11 - draws / 2, 20)
