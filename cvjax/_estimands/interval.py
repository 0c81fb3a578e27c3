"""The highest-density interval: the shortest one that holds a given mass m.

With P the quantile function, it starts at the level a that minimises W(a) = P(a + m) - P(a).
Between the knots, P is the controlled curve. Beyond them it follows the draws, so that the interval
can reach an edge, as that of a scale near zero does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.proportions import ENOUGH_EVENTS
from cvjax._estimands.base import Integrands, Units, column
from cvjax._estimands.curve import AbstractCurve, Curve, Jet, middle_knots
from cvjax._estimands.inversion import ROUGH_DOF, Tail, normal_density
from cvjax._inputs.quantities import Quantities
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, repeat, special

# The number of starting levels to try. Newton's method refines the best.
_STARTS = 129
# A valley this many errors deep is not chance, even though a few dozen gaps are tested.
_DEEP = 4


class HighestDensity(AbstractCurve):
    """The shortest interval that holds `mass`. The answers' two columns are its ends."""

    mass: Float[Array, ""]

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, knots = namespace(plain), integrands.state.ordered
        curves = Curve.both(integrands, controlled, plain)
        mass = xp.asarray(self.mass, knots.places.dtype)
        steps = _among_atoms(curves[1], mass)

        def of(curve: Curve) -> Mean:
            found = (xp.where(knots.atoms, *x).ravel() for x in zip(steps, _shortest(curve, mass)))
            return Mean(*found, tail_k=xp.zeros(2 * len(knots.atoms), mass.dtype))

        centre, unit = (x.repeat(2) for x in (knots.centre, knots.unit))
        rare = ((1 - mass) * knots.draws[:, 0] < 2 * ENOUGH_EVENTS) & (
            xp.ptp(knots.places, axis=1) > 0
        )
        found = Answers(
            of(curves[0]), of(curves[1]), centre, unit, middle_knots(knots, 2), rare.repeat(2)
        )
        return found._replace(two_modes=tuple(_has_valley(x) & ~knots.atoms[:, 0] for x in curves))

    def units(self, quantities: Quantities) -> Units:
        levels = namespace(self.mass).stack([1 - self.mass, 1 + self.mass]) / 2
        floor = quantities.rounding and quantities.rounding.of_quantiles(levels)
        return Units(column(quantities.origin), column(quantities.unit), floor)


class _End(NamedTuple):
    """The quantile function P at some levels.

    Attributes:
        jet: The weights on the knots that give P and its derivatives in the level. For a level
            beyond all the knots, they are the weights at the nearest knot.
        beyond: How far the level lies beyond the outermost knot, in draws.
    """

    value: Float[Array, "k m"]
    jet: Jet
    beyond: Float[Array, "k m"]


def _end(curve: Curve, level: Float[Array, "k m"], side: int = 0) -> _End:
    xp, knots = namespace(level), curve.knots
    first, last = (special(level).ndtr(x) for x in (curve.z[:, :1], curve.z[:, -1:]))
    inside = xp.clip(level, first, last)
    z = special(level).ndtri(inside)
    (value, slope, bend), rate = curve.jet(z, side), 1 / normal_density(z)[..., None]
    jet = Jet(value, slope * rate, (bend + z[..., None] * slope) * rate**2)
    # The draws beyond a knot share the controlled mass that lies there.
    low, high = xp.split(knots.order.level(knots.places[:, np.array([0, -1])]), 2, 1)
    ranks = xp.where(level < first, level / first * low, 1 - (1 - level) / (1 - last) * (1 - high))
    found = xp.where(level == inside, curve.at(value), knots.order.quantile(ranks))
    return _End(found, jet, abs(level - inside) * knots.draws)


class _Ends(NamedTuple):
    """The interval from one starting level. Weights multiply the knots, as in `Jet`.

    Attributes:
        smooth: Whether the nearby minimum of W is a root of W', and so is smooth in the knots.
        tilt: The weights of W'.
        shift: The weights of Newton's step to that root, -W' / W''.
        linear: The weights of the change in each end, through the curve and through that step.
    """

    low: _End
    high: _End
    smooth: Bool[Array, "k 1"]
    tilt: Float[Array, "k 1 knots"]
    shift: Float[Array, "k 1 knots"]
    linear: Float[Array, "k 2 knots"]


def _ends(curve: Curve, start: Float[Array, "k 1"], mass: Array, side: int = 0) -> _Ends:
    low, high = _end(curve, start, side), _end(curve, start + mass, side)
    tilt, bend = high.jet.slope - low.jet.slope, curve.at(high.jet.bend - low.jet.bend)
    smooth = (low.beyond + high.beyond == 0) & (bend > 0)
    shift = -tilt * (smooth * safe_divide(1, bend))[..., None]
    linear = [x.jet.value + curve.at(x.jet.slope)[..., None] * shift for x in (low, high)]
    return _Ends(low, high, smooth, tilt, shift, namespace(start).concatenate(linear, 1))


def _shortest(curve: Curve, mass: Array) -> Tail:
    xp, knots, step = namespace(curve.z), curve.knots, (1 - mass) / (_STARTS - 1)
    starts = xp.tile(step * xp.arange(_STARTS, dtype=mass.dtype), (len(curve.z), 1))
    lows, highs = _end(curve, starts), _end(curve, starts + mass)
    best = xp.take_along_axis(starts, (highs.value - lows.value).argmin(1)[:, None], 1)

    def newton(start: Array) -> Array:
        return xp.clip(start + curve.at(_ends(curve, start, mass).shift), best - step, best + step)

    start = repeat(2, newton, best)
    low, high, smooth, tilt, _, linear = _ends(curve, start, mass)
    ends = xp.concatenate([low.value, high.value], 1)
    noise, dof = curve.noise(xp.concatenate([linear, tilt], 1))
    misfit = 0 * ends
    for other in (_ends(curve, start, mass, side).linear - linear for side in (-1, 1)):
        misfit = xp.maximum(misfit, curve.misfit(curve.at(other), other * curve.moves[:, None]))
    # An end in a tail is known no better than the gaps between the draws there.
    tails = abs(knots.extremes - knots.places[:, np.array([0, -1])])
    misfit = xp.where(xp.concatenate([low.beyond, high.beyond], 1) > 0, (tails / 4) ** 2, misfit)

    # Where W is flat or rough, the delta method fails. Then call a start a rival if its width is
    # within the noise of the least, and let two errors reach the furthest rival's ends. That noise
    # is the error of W' times the distance, which for a parabola gives the delta method back.
    margin = noise[:, 2:] ** 0.5 * abs(starts - start)
    for every, own in (lows, low), (highs, high):
        # Of the draws `between` two starts, `count` lie in a tail. The distance that those span is
        # known only to 1 / sqrt(count) of itself.
        count, between = abs(every.beyond - own.beyond), abs(starts - start) * knots.draws
        spanned = abs(every.value - own.value) * safe_divide(count, between)
        margin += 2 * spanned / xp.maximum(count, 1) ** 0.5
    rivals = (highs.value - lows.value) - (high.value - low.value) <= margin
    distances = abs(xp.stack([lows.value, highs.value], 1) - ends[..., None]) * rivals[:, None]
    variance = xp.maximum(noise[:, :2] + misfit, (distances.max(2) / 2) ** 2)
    return Tail(ends, variance, xp.where(smooth, dof[:, :2], xp.minimum(dof[:, :2], ROUGH_DOF)))


def _among_atoms(curve: Curve, mass: Array) -> Tail:
    """The shortest interval whose ends are draws, for a quantity with atoms.

    The error of each end is half the distance to that end of the furthest rival. A rival holds a
    little less or a little more mass, and is no wider than the shortest interval that holds a
    little more.
    """
    xp, (_, order, _, _, draws, _) = namespace(curve.z), curve.knots

    def candidates(mass: Array) -> tuple[Float[Array, "k 2 n"], Float[Array, "k n"]]:
        highs = order.statistic(xp.minimum(order.levels + mass, 1))
        widths = xp.where(order.levels + mass <= 1, highs - order.values, np.inf)
        return xp.stack([order.values, highs], 1), widths

    every, widths = candidates(mass)
    ends = xp.take_along_axis(every, widths.argmin(1)[:, None, None], 2)
    margin = 2 * (mass * (1 - mass) / draws) ** 0.5
    (smaller, narrow), (larger, wide) = (
        candidates(xp.clip(mass + x, 0, 1)) for x in (-margin, margin)
    )
    longest = wide.min(1, keepdims=True)
    rivals = xp.concatenate([narrow, wide], 1) <= longest
    reach = xp.where(rivals[:, None], abs(xp.concatenate([smaller, larger], 2) - ends), 0).max(2)
    return Tail(ends[..., 0], (reach / 2) ** 2, ROUGH_DOF + 0 * reach)


def _has_valley(curve: Curve) -> Bool[Array, " k"]:
    """Whether some gap between knots has a clearly lower density than a gap on each side of it."""
    xp, places = namespace(curve.z), curve.knots.places
    k, count = places.shape
    masses, differences = xp.diff(special(curve.z).ndtr(curve.z)), np.diff(np.eye(count), axis=0)
    errors = curve.noise_of_chances(xp.tile(xp.asarray(differences, places.dtype), (k, 1, 1)))[0]
    reach = _DEEP / 2**0.5 * errors**0.5
    least, most = (safe_divide(masses + x, xp.diff(places)) for x in (-reach, reach))
    left = xp.maximum.accumulate(least, axis=1)
    right = xp.maximum.accumulate(least[:, ::-1], axis=1)[:, ::-1]
    return ((most < xp.minimum(left, right)) & (xp.diff(places) > 0)).any(1)
