"""A quantity's whole controlled distribution, as a curve that can be differentiated.

The knots t_j are plain quantiles, evenly spaced in the probit z of their levels. Controls give the
probability F_j below each. The curve Q(z) is a local polynomial through the points (probit(F_j),
t_j). It is a line for a Gaussian, and smooth also where a density has an edge or a heavy tail.

Q is linear in the knots, and an error e in F_j acts as a move of t_j by -e Q'(z_j) / phi(z_j). So
whatever is read off the curve is, to first order, a linear combination of the means.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.order import Sorted, sort_columns
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.proportions import ENOUGH_EVENTS
from cvjax._error_bars.residuals import linear_combination
from cvjax._estimands.base import Integrands
from cvjax._estimands.distribution import (
    AbstractIndicators,
    Cuts,
    arrivals,
    count_draws,
    has_atoms,
    indicators,
    kink_variance,
    power_of_two,
)
from cvjax._estimands.inversion import normal_density
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import map_over, namespace, search_rows, special

# The step in z between knots. A slope's noise grows as the step shrinks, and the interpolation
# error grows as its fifth power. At this step the two are alike, for the default method on a few
# thousand draws.
_STEP = 0.3
# The number of knots in each local polynomial.
_SPAN = 6
# The outermost knots leave this many draws beyond them, so that neither tail counts as rare.
_BEYOND = 1.2 * ENOUGH_EVENTS
# A value is an atom if this share of the draws return to it. That is a tenth of the mass between
# two central knots.
_ATOM = 0.01


class Knots(NamedTuple):
    """The knots' `places` and the sorted draws in `order`, both as (value - centre) / unit.

    Attributes:
        draws: How many distinct draws of equal weight the sample is worth.
        atoms: Whether the quantity is discrete or has one common value, and so no smooth curve.
    """

    places: Float[Array, "k knots"]
    order: Sorted
    centre: Float[Array, "k 1"]
    unit: Float[Array, "k 1"]
    draws: Float[Array, "k 1"]
    atoms: Bool[Array, "k 1"]

    @property
    def extremes(self) -> Float[Array, "k 2"]:
        """The least and the greatest draw."""
        xp = namespace(self)
        return self.order.quantile(
            xp.zeros_like(self.centre) + xp.arange(2, dtype=self.centre.dtype)
        )


class AbstractCurve(AbstractIndicators):
    def _spaced(self, quantiles: Float[Array, "k knots"]) -> Float[Array, "k knots"]:
        """Choose the knots from the plain quantiles. The first and the last must stay."""
        return quantiles

    def _cut(self, sample: Sample) -> tuple[Array, Sample, Cuts]:
        xp, values, ndtri = namespace(sample), sample.raw_values, special(sample.weights).ndtri
        order, _ = sort_columns(values, sample.weights)
        visits = xp.sort(xp.where(arrivals(sample), values, np.inf), 0)
        common = max(ENOUGH_EVENTS, int(_ATOM * sample.size))
        recurs = ((visits[common:] == visits[:-common]) & xp.isfinite(visits[common:])).any(0)
        atoms = has_atoms(sample, order) | recurs[:, None]
        moves = xp.where(atoms, np.inf, xp.isfinite(visits).sum(0)[:, None].astype(values.dtype))
        draws = xp.minimum(
            xp.minimum(1 / (sample.weights @ sample.weights), count_draws(sample)), moves
        )
        # The number of knots must be known before the weights are.
        widest = -float(special(np.zeros(())).ndtri(min(_BEYOND / sample.size, 0.25)))
        count = max(2 * math.ceil(widest / _STEP) + 1, _SPAN)
        z = ndtri(xp.minimum(_BEYOND / draws, 0.25)) * xp.linspace(1, -1, count)
        levels = special(z).ndtr(z).astype(sample.weights.dtype)
        thresholds = xp.asarray(self._spaced(order.quantile(levels)), sample.weights.dtype)
        events, cuts = indicators(sample, values[..., None] <= thresholds, thresholds)

        centre, reach = thresholds[:, count // 2, None], xp.ptp(thresholds, axis=1, keepdims=True)
        unit = power_of_two(xp.where(reach > 0, reach / 4, sample.scale[:, None]))
        scaled = Sorted((order.values - centre) / unit, order.levels)
        knots = Knots(
            (thresholds - centre) / unit, scaled, centre, unit, draws, atoms | (reach == 0)
        )
        return thresholds, events, cuts._replace(ordered=knots)


class Jet(NamedTuple):
    """Weights on the knots that give a function and its first two derivatives at some points."""

    value: Float[Array, "k m knots"]
    slope: Float[Array, "k m knots"]
    bend: Float[Array, "k m knots"]


class Curve:
    """The curve Q(z), built from the `controlled` or the plain means of the knots' indicators.

    Attributes:
        below: The plain probability below each knot.
        probits: The probit of each F_j.
        z: The probits, moved apart where noise or a valley has brought them together.
        moves: How far an error in each F_j moves its knot.
    """

    def __init__(self, integrands: Integrands, mean: Mean, controlled: bool) -> None:
        xp, cuts = namespace(mean), integrands.state
        self.knots, self._mean, shape = cuts.ordered, mean, cuts.below.shape
        self.below = cuts.below
        self._extra = kink_variance(cuts) * controlled
        least = 1 / (4 * self.knots.draws + 4)
        z = special(mean.value).ndtri(
            xp.clip(cuts.below + mean.value.reshape(shape), least, 1 - least)
        )
        self.probits = z
        ramp = xp.arange(shape[1], dtype=z.dtype) * _STEP / 8
        self.z = xp.maximum.accumulate(z - ramp, axis=1) + ramp
        self.moves = -self.at(self.jet(self.z).slope) / normal_density(self.z)

    @classmethod
    def both(cls, integrands: Integrands, controlled: Mean, plain: Mean) -> tuple["Curve", "Curve"]:
        return cls(integrands, controlled, True), cls(integrands, plain, False)

    def jet(self, z: Float[Array, "k m"], side: int = 0) -> Jet:
        return lagrange(self.z, z, side)

    def at(self, weights: Float[Array, "k m knots"]) -> Float[Array, "k m"]:
        return (weights * self.knots.places[:, None]).sum(-1)

    def noise(self, weights: Float[Array, "k m knots"]) -> tuple[Array, Array]:
        """The variance of `at(weights)`, and its degrees of freedom."""
        return self.noise_of_chances(weights * self.moves[:, None])

    def misfit(self, difference: Array, factors: Float[Array, "k m knots"]) -> Float[Array, "k m"]:
        """The squared `difference` of a one-sided and a centred polynomial, less 4 variances.

        The `factors` are the slopes of that difference in the F_j. Near a jump in the density, one
        of the one-sided polynomials is right, so the comparison shows the error. A centred
        polynomial of lower degree would be just as wrong, and would hide it.
        """
        return difference**2 - 2**2 * self.noise_of_chances(factors)[0]

    def noise_of_chances(self, factors: Float[Array, "k m knots"]) -> tuple[Array, Array]:
        """The variance of a linear combination of the F_j, and its degrees of freedom."""
        k, _, count = factors.shape
        places = np.arange(k * count).reshape(k, count)
        # One point at a time, or the batch sums of every knot would be held for each.
        found = map_over(
            lambda x: linear_combination(self._mean, places, x), factors.swapaxes(0, 1), work=0
        )
        variance, dof = found.variance.T, found.dof.T
        return variance + (factors**2 * self._extra[:, None]).sum(-1), dof


def lagrange(grid: Float[Array, "k knots"], x: Float[Array, "k m"], side: int) -> Jet:
    """Lagrange's weights for the nearest knots, and their derivatives by the product rule.

    With a `side` of -1 or 1, all but one of those knots lie to the left or to the right.
    """
    xp, count, span = namespace(x), grid.shape[1], _SPAN
    centred = xp.clip(search_rows(grid, x, "left") - span // 2, 0, count - span)
    first = xp.clip(centred + side * (span // 2 - 1), 0, count - span)
    near = first[..., None] + np.arange(span)
    nodes = xp.take_along_axis(grid[:, None], near, 2)
    value, slope, bend = xp.ones_like(nodes), xp.zeros_like(nodes), xp.zeros_like(nodes)
    for place in range(span):
        node = nodes[..., place, None]
        rate = safe_divide(1, nodes - node)
        factor = xp.where(nodes == node, 1, (x[..., None] - node) * rate)
        bend, slope = bend * factor + 2 * slope * rate, slope * factor + value * rate
        value = value * factor
    spread = near[..., None] == np.arange(count)
    return Jet(*((weights[..., None] * spread).sum(2) for weights in (value, slope, bend)))


def middle_knots(knots: Knots, columns: int) -> np.ndarray:
    """`Answers.sources` for answers that use all the knots: the middle knot stands for them."""
    k, count = knots.places.shape
    return np.tile((np.arange(k) * count + count // 2)[:, None, None], (1, columns, 1))
