"""The controlled distribution function of each quantity, and its inverse."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.kinds import Kinds
from cvjax._data.order import Sorted, sort_columns
from cvjax._data.sample import Sample, with_values
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.proportions import ENOUGH_EVENTS
from cvjax._estimands.base import AbstractEstimand, Integrands, Units, column
from cvjax._estimands.inversion import Tail, probability, quantile
from cvjax._families.density import Scale
from cvjax._inputs.derivatives import Calculus
from cvjax._inputs.quantities import Quantities
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, on_host
from cvjax._runtime.compile import compiled_on_device
from cvjax._runtime.route import placed


class Cuts(NamedTuple):
    """What the draws say about each threshold.

    Attributes:
        below: The plain probability below the threshold.
        draws: How many draws of equal weight would cover the tail beyond the threshold as densely
            as these draws do.
        rare: Whether that tail has too few draws for a fit.
        scale: The density at the threshold and its slope, if kinked controls estimated them.
        ordered: Whatever else the estimand needs, such as the sorted values.
    """

    below: Float[Array, "k levels"]
    draws: Float[Array, "k levels"]
    rare: Bool[Array, "k levels"]
    scale: Scale | None = None
    ordered: Any = None


class AbstractIndicators(AbstractEstimand):
    """The integrands are the indicators of each quantity at or below each of its thresholds."""

    # Whether the indicators come from the quantities' values. If not, the quantities only say where
    # the indicators are likely to switch.
    of_values: ClassVar[bool] = True

    @abc.abstractmethod
    def _cut(self, sample: Sample) -> tuple[Float[Array, "k levels"], Sample, Cuts]:
        """The thresholds, and a sample of their indicators."""

    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        # NumPy sorts far faster than XLA on a CPU.
        arrays = placed(jax.tree.map(_without_derivative, (self, draws, values)))
        with on_host():
            return _integrands(*arrays, calculus)


class AbstractDistribution(AbstractIndicators):
    """An estimand with one answer for each threshold."""

    @abc.abstractmethod
    def _invert(self, cuts: Cuts, controlled: Tail, plain: Tail) -> tuple[Tail, Tail, Array]:
        """The controlled and plain answers and their unit, from changes to the probabilities."""

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, cuts = namespace(plain), integrands.state
        shape = cuts.below.shape
        ours, without = (
            Tail(*(x.reshape(shape) for x in (mean.value, mean.variance, mean.dof)))
            for mean in (controlled, plain)
        )
        ours = ours._replace(variance=ours.variance + kink_variance(cuts) * (without.variance > 0))
        ours = jax.tree.map(lambda a, b: xp.where(cuts.rare, a, b), without, ours)
        *both, unit = self._invert(cuts, ours, without)
        # An indicator is bounded, so it has no tail.
        unit, zero = unit.ravel(), 0 * unit.ravel()
        ours, without = (Mean(*(part.ravel() for part in x), tail_k=zero) for x in both)
        sources = np.arange(len(unit)).reshape(*shape, 1)
        return Answers(ours, without, zero, unit, sources, cuts.rare.ravel())


class Probabilities(AbstractDistribution):
    """The probability that each quantity is at or below its thresholds, or else `above` them.

    Attributes:
        given: The thresholds in the user's units.
        thresholds: The thresholds in the units of the values.
    """

    given: Float[Array, "k levels"]
    thresholds: Float[Array, "k levels"]
    above: bool

    def _cut(self, sample: Sample) -> tuple[Array, Sample, Cuts]:
        thresholds = namespace(sample).asarray(self.thresholds, sample.weights.dtype)
        events, cuts = indicators(sample, sample.raw_values[..., None] <= thresholds, thresholds)
        return thresholds, events, cuts

    def _invert(self, cuts: Cuts, controlled: Tail, plain: Tail) -> tuple[Tail, Tail, Array]:
        ours, without = (probability(x, *cuts[:3], self.above) for x in (controlled, plain))
        return ours, without, namespace(cuts).ones_like(cuts.below)

    def units(self, quantities: Quantities) -> Units:
        return Units(floor=quantities.rounding and quantities.rounding.of_chances(self.given))


class Quantiles(AbstractDistribution):
    """Quantiles. Controls act at the plain quantiles, and a Newton step goes on to the root."""

    levels: Float[Array, " levels"]

    def _cut(self, sample: Sample) -> tuple[Array, Sample, Cuts]:
        xp, values = namespace(sample), sample.raw_values
        order, _ = sort_columns(values, sample.weights)
        levels = xp.tile(self.levels.astype(sample.weights.dtype), (sample.integrands, 1))
        thresholds = xp.asarray(order.quantile(levels), sample.weights.dtype)
        events, cuts = indicators(sample, values[..., None] <= thresholds, thresholds, levels)
        rare = cuts.rare & (values.min(0) < values.max(0))[:, None]
        ordered = order, levels, has_atoms(sample, order), sample.scale
        return thresholds, events, cuts._replace(rare=rare, ordered=ordered)

    def _invert(self, cuts: Cuts, controlled: Tail, plain: Tail) -> tuple[Tail, Tail, Array]:
        xp, (below, draws, rare, scale, (order, level, atoms, spread)) = namespace(cuts), cuts
        # A power of two keeps the digits, so that a discrete quantile is a value that occurs.
        size = power_of_two(spread)[:, None]
        order = Sorted(order.values / size, order.levels)
        if scale is not None:
            per_unit = "density", "slope", "slope_error", "curvature"
            scale = scale._replace(**{name: getattr(scale, name) * size for name in per_unit})
        # The plain probability below the plain quantile misses the level by up to a draw's weight.
        change = controlled.value + xp.where(atoms | rare, 0, below - level)
        shared = order, level, draws, rare, atoms, below
        both = [quantile(controlled._replace(value=change), scale, *shared)]
        both.append(quantile(plain, None, *shared))
        # Give each quantile a unit near its own size, so that it keeps its digits. For a skewed
        # quantity, that size can be far below the spread.
        own = power_of_two(abs(both[1].value) / 8 + 8 * xp.sqrt(both[1].variance))
        ours, without = (Tail(x.value / own, x.variance / own**2, x.dof) for x in both)
        return ours, without, size * own

    def units(self, quantities: Quantities) -> Units:
        floor = quantities.rounding and quantities.rounding.of_quantiles(self.levels)
        return Units(column(quantities.origin), column(quantities.unit), floor)


@compiled_on_device
def _integrands(
    estimand: AbstractIndicators, draws: Sample, values: Array, calculus: Calculus
) -> Integrands:
    sample = with_values(draws, values)
    thresholds, events, cuts = estimand._cut(sample)
    if (found := calculus.indices(sample, thresholds)) is not None:
        events = events._replace(thresholds=found.thresholds, by_draw=found.by_draw)
        cuts = cuts._replace(scale=found.scale)
    bounded = np.ones(events.integrands, bool)
    below = (sample, thresholds) if estimand.of_values else None
    return Integrands(events, Kinds(~bounded, bounded), cuts, below=below)


def indicators(
    sample: Sample,
    below: Bool[Array, "n k levels"],
    thresholds: Float[Array, "k levels"],
    levels: Float[Array, "k levels"] | None = None,
) -> tuple[Sample, Cuts]:
    """A sample of the indicators, left unscaled, and the `Cuts` of their thresholds.

    Given quantile `levels`, the mass of each tail comes from its level, even at an atom.
    """
    xp, weights = namespace(sample), sample.weights
    # A threshold that is NaN must not pass for one that no draw is below.
    below = xp.where(xp.isnan(thresholds), np.nan, below.astype(weights.dtype))
    below = below.reshape(sample.size, -1)
    centre = xp.where(below.min(0) < below.max(0), weights @ below, below[0])
    level = centre if levels is None else levels.ravel()
    draws = 1 / (weights @ weights) + 0 * level
    if sample.weighted:
        # A proposal that is aimed at a tail puts more draws there than its overall worth suggests.
        tail = xp.where(level < 0.5, below, 1 - below)
        within = safe_divide(weights @ tail, weights**2 @ tail)
        draws = xp.where(within > 0, within, draws)
    rare = xp.minimum(level, 1 - level) * draws < ENOUGH_EVENTS - 0.01
    share, draws, rare = (x.reshape(thresholds.shape) for x in (centre, draws, rare))
    events = sample._replace(raw_values=below, centre=centre, scale=xp.ones_like(centre))
    return events, Cuts(share, draws, rare & ~xp.isinf(thresholds))


def kink_variance(cuts: Cuts) -> Float[Array, "k levels"]:
    """The variance added by placing a kink inside a gap between two draws, of chance g = 1 / n.

    The error is g. If the quantity is a smooth function of the kinked controls' index, a line
    across the gap misses by only g^2 curvature / density.
    """
    if cuts.scale is None:
        return 0 * cuts.below
    gap, (smooth, density, *_, curvature) = 1 / cuts.draws, cuts.scale
    return namespace(cuts).where(smooth, gap**2 * safe_divide(curvature, density), gap) ** 2


def power_of_two(size: Array) -> Array:
    xp = namespace(size)
    return xp.ldexp(xp.ones_like(size), xp.frexp(size)[1])


def has_atoms(sample: Sample, order: Sorted) -> Bool[Array, "k 1"]:
    """Whether each quantity has atoms: clearly fewer distinct values than moves to new draws."""
    xp = namespace(sample)
    rises = (order.values[:, 1:] > order.values[:, :-1]) & xp.isfinite(order.values[:, 1:])
    distinct = xp.minimum(count_draws(sample), arrivals(sample).sum(0))
    return (rises.sum(1) < 0.9 * xp.maximum(distinct - 1, sample.size / 20))[:, None]


def arrivals(sample: Sample) -> Bool[Array, "n k"]:
    """Where a quantity differs from the draw before. A sampler may move only some coordinates."""
    values, present = sample.raw_values, sample.weights > 0
    moves = (values[1:] != values[:-1]) | ~present[:-1, None]
    return namespace(sample).pad(moves, ((1, 0), (0, 0)), constant_values=True) & present[:, None]


def count_draws(sample: Sample) -> Array:
    """The number of distinct draws with weight, told apart by an irregular sum of coordinates."""
    xp = namespace(sample)
    factors = xp.cos(xp.arange(sample.dimension, dtype=sample.shifted.dtype))
    sums = (sample.shifted * factors).sum(1)
    draws = sort_columns(sums[:, None], sample.weights)[0].values[0]
    return 1 + ((draws[1:] > draws[:-1]) & xp.isfinite(draws[1:])).sum(dtype=draws.dtype)


def _without_derivative(leaf: Any) -> Any:
    is_float = isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind == "f"
    return _refuse_derivative(leaf) if is_float else leaf


@jax.custom_jvp
def _refuse_derivative(array: Array) -> Array:
    return array


@_refuse_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Quantiles and probabilities have no derivative here. Differentiate `cvjax.estimate` of a "
        "smooth function instead, or use `jax.lax.stop_gradient` on the inputs."
    )
