"""The density of each quantity, from its controlled quantile curve: p(Q(z)) = phi(z) / Q'(z)."""

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._estimands.base import Integrands, Units, column
from cvjax._estimands.curve import AbstractCurve, Curve, middle_knots
from cvjax._estimands.distribution import power_of_two
from cvjax._estimands.inversion import ROUGH_DOF, Tail, normal_density
from cvjax._inputs.quantities import Quantities
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, search_rows, special

# A smooth curve's slope stays within this factor of the secant between two knots.
_STEEPEST = 3


class Densities(AbstractCurve):
    """At the `points`, which are in the units of the values."""

    points: Float[Array, "k m"]

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, knots = namespace(plain), integrands.state.ordered
        t = (xp.asarray(self.points, knots.places.dtype) - knots.centre) / knots.unit
        ours, without = (
            _density(Curve(integrands, mean, mean is controlled), t) for mean in (controlled, plain)
        )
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
    start, low, secant = (xp.take_along_axis(x, gap, 1) for x in (places, curve.z, curve.secants))
    high, secant = xp.take_along_axis(curve.z, gap + 1, 1), xp.maximum(secant, 1e-20)

    def steady(slope: Array) -> Array:
        return xp.clip(slope, secant / _STEEPEST, secant * _STEEPEST)

    # Newton's method for Q(z) = t, from the line between the two knots.
    z = low + (inside - start) / secant
    for _ in range(2):
        value, slope, _ = map(curve.at, curve.jet(z))
        z = xp.clip(z + (inside - value) / steady(slope), low, high)

    jet, rough = curve.jet(z), curve.jet(z, rough=True)
    slope = steady(curve.at(jet.slope))
    # If Q moves by dQ, then z moves by -dQ / Q', and log p by ((z + Q'' / Q') dQ - dQ') / Q'.
    lean = (z + curve.at(jet.bend) / slope)[..., None]
    weights, coarser = ((lean * x.value - x.slope) / slope[..., None] for x in (jet, rough))
    noise, dof = curve.noise(weights)
    misfit = curve.at(coarser - weights) ** 2 + (curve.at(jet.slope) / slope - 1) ** 2
    density = normal_density(z) / slope
    found = Tail(density, density**2 * (noise + misfit), dof)

    # Beyond the knots, an exponential tail holds the mass that is left. That is only a guess.
    guess = density * xp.exp(-abs(t - inside) * safe_divide(density, special(z).ndtr(-abs(z))))
    ends = curve.knots.extremes
    seen = (ends[:, :1] <= t) & (t <= ends[:, 1:])
    tail = Tail(guess * seen, guess**2, ROUGH_DOF + 0 * guess)
    return jax.tree.map(lambda a, b: xp.where(t == inside, a, b), found, tail)
