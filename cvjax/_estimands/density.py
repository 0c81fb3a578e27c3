"""The density of each quantity, from the knots of its controlled curve: p = phi(z) dz / dt.

The curve of `curve.py` can be interpolated in two ways. As t(z), it is smooth at an edge and in a
heavy tail. As z(t), it is smooth across a valley between modes, where t(z) all but jumps. Each
point takes the way with the smaller error.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.order import Sorted
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.proportions import ENOUGH_EVENTS, adjusted_variance
from cvjax._estimands.base import Integrands, Units, column
from cvjax._estimands.curve import AbstractCurve, Curve, lagrange, middle_knots
from cvjax._estimands.distribution import power_of_two
from cvjax._estimands.inversion import ROUGH_DOF, Tail, normal_density
from cvjax._inputs.quantities import Quantities
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, search_rows, special


class Densities(AbstractCurve):
    """The density of each quantity at its `points`, which are in the units of the values."""

    points: Float[Array, "k m"]

    def _spaced(self, quantiles: Float[Array, "k knots"]) -> Float[Array, "k knots"]:
        """Move knots into any valley between modes, which evenly spaced quantiles would leap over.

        Find the narrowest gap on each side of a gap, and take the wider of the two. The gap's count
        is its width in that unit, which is 1 in a tail. The new knots divide the total count
        evenly, so they are as close in a valley as beside it.
        """
        xp, widths = namespace(quantiles), namespace(quantiles).diff(quantiles)
        left = xp.minimum.accumulate(widths, axis=1)
        beside = xp.maximum(left, xp.minimum.accumulate(widths[:, ::-1], axis=1)[:, ::-1])
        arc = xp.pad(xp.maximum(safe_divide(widths, beside), 1).cumsum(1), ((0, 0), (1, 0)))
        even = xp.linspace(0, 1, arc.shape[1], dtype=arc.dtype)
        return Sorted(quantiles, arc).quantile(even * arc[:, -1:])

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, knots = namespace(plain), integrands.state.ordered
        t = (xp.asarray(self.points, knots.places.dtype) - knots.centre) / knots.unit
        ours, without = (_density(curve, t) for curve in Curve.both(integrands, controlled, plain))
        own = power_of_two(without.value + without.variance**0.5)

        def flat(x: Tail) -> Mean:
            parts = x.value / own, x.variance / own**2, x.dof, 0 * own
            return Mean(*(xp.where(knots.atoms, np.nan, part).ravel() for part in parts))

        beyond = (t < knots.places[:, :1]) | (t > knots.places[:, -1:])
        unit, sources = (own / knots.unit).ravel(), middle_knots(knots, t.shape[1])
        found = Answers(flat(ours), flat(without), 0 * unit, unit, sources, beyond.ravel())
        return found._replace(discrete=knots.atoms[:, 0])

    def units(self, quantities: Quantities) -> Units:
        return Units(unit=None if quantities.unit is None else column(1 / quantities.unit))


def _density(curve: Curve, t: Float[Array, "k m"]) -> Tail:
    xp, places = namespace(t), curve.knots.places
    inside = xp.clip(t, places[:, :1], places[:, -1:])
    gap = xp.clip(search_rows(places, inside, "left") - 1, 0, places.shape[1] - 2)
    first, second = (_read(curve, inside, gap, way) for way in (_as_quantiles, _as_probits))
    # t(z) needs distinct z. If `Curve` had to move some apart, it is no longer the true curve.
    exact = (abs(curve.z - curve.probits) < 1e-5).all(1, keepdims=True)
    takes_first = exact & (first.variance < second.variance) & (first.value > 0)
    found = jax.tree.map(lambda a, b: xp.where(takes_first, a, b), first, second)
    density = xp.maximum(found.value, 0)
    # In a valley, a few draws lie between two knots, and no control can be judged on those.
    width, mass = (xp.take_along_axis(xp.diff(x), gap, 1) for x in (places, curve.below))
    draws = curve.knots.draws
    counted = safe_divide(adjusted_variance(mass, draws), width**2) * (mass * draws < ENOUGH_EVENTS)
    found = Tail(density, xp.maximum(found.variance, counted), found.dof)

    # Beyond the knots, an exponential tail holds the mass that is left. That is only a guess.
    mass = special(t).ndtr(xp.where(t < inside, curve.z[:, :1], -curve.z[:, -1:]))
    guess, ends = density * xp.exp(-abs(t - inside) * density / mass), curve.knots.extremes
    tail = Tail(guess * ((ends[:, :1] <= t) & (t <= ends[:, 1:])), guess**2, ROUGH_DOF + 0 * guess)
    return jax.tree.map(lambda a, b: xp.where(t == inside, a, b), found, tail)


def _read(curve: Curve, t: Array, gap: Array, way: Callable[..., tuple[Array, Array]]) -> Tail:
    """The density at t by one `way` of interpolating, with its error.

    An interpolated slope errs most at the knots, so the misfit at the ends of a point's `gap`
    bounds the misfit at the point.
    """
    xp, places = namespace(t), curve.knots.places
    density, factors = way(curve, t, 0)
    noise, dof = curve.noise_of_chances(factors)
    # Just inside the gap, so that rounding does not choose between two polynomials.
    inset = xp.diff(places) / 100
    ends = xp.concatenate([places[:, :-1] + inset, places[:, 1:] - inset], 1)
    (centred, own), misfits = way(curve, ends, 0), 0 * ends
    for other, theirs in (way(curve, ends, side) for side in (-1, 1)):
        misfits = xp.maximum(misfits, curve.misfit(other - centred, theirs - own))
    misfits = xp.maximum(*xp.split(misfits, 2, 1))
    return Tail(density, noise + xp.take_along_axis(misfits, gap, 1), dof)


def _as_probits(curve: Curve, t: Array, side: int) -> tuple[Array, Float[Array, "k m knots"]]:
    """The density from interpolating z(t), and its derivative in each F_j."""
    value, slope, _ = lagrange(curve.knots.places, t, side)
    z, rate = ((x * curve.probits[:, None]).sum(-1, keepdims=True) for x in (value, slope))
    factors = (
        normal_density(z) * (slope - z * rate * value) / normal_density(curve.probits)[:, None]
    )
    return (normal_density(z) * rate)[..., 0], factors


def _as_quantiles(curve: Curve, t: Array, side: int) -> tuple[Array, Float[Array, "k m knots"]]:
    """Like `_as_probits`, by solving Q(z) = t with Newton's method from a linear first guess."""
    xp = namespace(t)
    z = Sorted(curve.knots.places, curve.z).level(t)
    for _ in range(2):
        value, slope, _ = map(curve.at, curve.jet(z, side))
        z = xp.clip(z + safe_divide(t - value, slope), curve.z[:, :1], curve.z[:, -1:])
    jet = curve.jet(z, side)
    rate = safe_divide(1, curve.at(jet.slope))
    # If Q moves by dQ, then z moves by -dQ / Q', and log p by ((z + Q'' / Q') dQ - dQ') / Q'.
    density, lean = normal_density(z) * rate, z + curve.at(jet.bend) * rate
    weights = (density * rate)[..., None] * (lean[..., None] * jet.value - jet.slope)
    return density, weights * curve.moves[:, None]
