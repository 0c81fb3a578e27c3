"""Derivatives of an expectation with respect to the density's parameters.

If the density p depends on a parameter t, then d E[f] / dt = Cov(f, g), where g = d log p / dt.
About the plain means of f and g,

    Cov(f, g) = E[f g] - E[f] E[g].

The last term is of order 1 / n, and matters once the first is controlled.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample, with_values
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.residuals import linear_combination
from cvjax._estimands.base import AbstractEstimand, Integrands, Units
from cvjax._inputs.derivatives import Calculus
from cvjax._inputs.quantities import Quantities
from cvjax._runtime.arrays import constant, namespace
from cvjax._runtime.compile import compiled_on_device


class Sensitivities(AbstractEstimand):
    """Cov(f, g) for each pair, one to a row. The quantities are every f, and then every g."""

    parameters: int = eqx.field(static=True)

    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        factors, m = with_values(draws, values), self.parameters
        products = eqx.Partial(_products, m, factors.centre, factors.scale)
        sample = with_values(draws, products(values))
        return Integrands(sample, _kinds(kinds, factors, m), factors.scale, products, products)

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, centre, scale = namespace(plain), integrands.sample.centre, integrands.sample.scale
        spreads, m = integrands.state, self.parameters
        f, g = np.divmod(np.arange(len(centre) - len(spreads)), m)
        pairs, g = len(f), g + len(spreads) - m
        places = np.stack([np.arange(pairs), pairs + f, pairs + g], 1)

        def of(mean: Mean) -> Mean:
            _, a, b = (centre + scale * mean.value)[places].T
            _, of_a, of_b = (scale**2 * mean.variance)[places].T
            slopes = xp.stack([xp.ones_like(a), -b, -a], 1) * scale[places] / scale[:pairs, None]
            linear = linear_combination(mean, places, slopes)
            value = mean.value[:pairs] - a * b / scale[:pairs]
            variance = linear.variance + of_a * of_b / scale[:pairs] ** 2
            return Mean(value, variance, linear.dof, linear.tail_k)

        unit = spreads[f] * spreads[g]
        units = unit * centre[:pairs], unit * scale[:pairs]
        return Answers(of(controlled), of(plain), *units, places[:, None])

    def units(self, quantities: Quantities) -> Units:
        if quantities.unit is None:
            return Units()
        f, g = np.split(quantities.unit, [-self.parameters])
        return Units(unit=np.outer(f, g).reshape(-1, 1))


@compiled_on_device
def _products(m: int, centre: Array, scale: Array, values: Float[Array, "*n k"]) -> Array:
    """Every product of a standardised f and g, and then those factors."""
    z = (values - centre) / scale
    products = (z[..., :-m, None] * z[..., None, -m:]).reshape(*z.shape[:-1], -1)
    return namespace(z).concatenate([products, z], -1)


@compiled_on_device
def _kinds(kinds: Kinds, factors: Sample, m: int) -> Kinds:
    """The integrands' `Kinds`, which allow for an event f that no draw shows.

    Its products are all zero, but the true covariance is the event's chance times the mean of g
    within it. The largest g at any draw stands in for that mean.
    """
    xp, steps = namespace(factors), kinds.step / factors.scale
    reach = constant(abs(factors.values[:, -m:]).max(0))
    steps = xp.concatenate([xp.outer(steps[:-m], reach).ravel(), steps])
    return Kinds(steps, xp.zeros(len(steps), bool))
