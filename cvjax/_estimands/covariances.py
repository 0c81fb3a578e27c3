"""Covariances and correlations, with errors by the delta method.

With z the quantities about their plain means, Cov(z_i, z_j) = E[z_i z_j] - E[z_i] E[z_j].
"""

from typing import Any

import equinox as eqx
import jax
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
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.arrays import constant, is_traced, namespace
from cvjax._runtime.compile import compiled_on_device
from cvjax._runtime.limits import require_room_for_values

# The bytes that each product takes at each draw.
_ROOM = 24


class Covariances(AbstractEstimand):
    """The covariance of each ordered pair of quantities, one to a row.

    The integrands are the k quantities, and then the products of each pair once.
    """

    def check(self, quantities: Quantities, draws: int) -> None:
        """Raise for a question that has no answer, or no room."""
        k = quantities.layout.size
        if not is_traced(quantities.values):
            require_room_for_values(draws, k * (k + 3) // 2, _ROOM, "f * f")

    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        factors = with_values(draws, values)
        products = eqx.Partial(_products, factors.centre, factors.scale)
        sample = with_values(draws, products(values))
        return Integrands(sample, _kinds(kinds, factors), factors.scale, products, products)

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, sample, spreads = namespace(plain), integrands.sample, integrands.state
        k = len(spreads)
        i, j = np.triu_indices(k)
        pair = np.zeros((k, k), int)
        pair[i, j] = pair[j, i] = np.arange(len(i))
        places = np.stack([k + pair[i, j], k + pair[i, i], k + pair[j, j], i, j], 1)

        def of(mean: Mean) -> tuple[Mean, Array]:
            product, first, second, a, b = (sample.centre + sample.scale * mean.value)[places].T
            moments = product - a * b, first - a**2, second - b**2
            value, (rate, left, right) = self._of_moments(*moments)
            # The chain rule, through the covariance and the two variances to the five means.
            slopes = rate, left, right, -rate * b - 2 * left * a, -rate * a - 2 * right * b
            linear = linear_combination(mean, places, xp.stack(slopes, 1) * sample.scale[places])
            # Add the second-order term, which remains where the linear part vanishes.
            of_a, of_b = (sample.scale**2 * mean.variance)[places[:, 3:]].T
            variance = linear.variance + rate**2 * of_a * of_b
            found = self._finished(Mean(value, variance, linear.dof, linear.tail_k), i == j)
            lost = (moments[1] <= 0) | (moments[2] <= 0)
            return jax.tree.map(lambda x: x[pair.ravel()], (found, lost))

        (ours, lost), (without, constants) = of(controlled), of(plain)
        unit = self._unit(xp.outer(spreads, spreads).ravel())
        sources = places[pair.ravel(), None]
        return Answers(ours, without, 0 * unit, unit, sources, None, lost & ~constants, "variance")

    def _of_moments(self, both: Array, first: Array, second: Array) -> tuple[Array, list[Array]]:
        """The answer from a covariance and the two variances, and its slope in each."""
        return both, [1 + 0 * both, 0 * first, 0 * second]

    def _finished(self, mean: Mean, diagonal: np.ndarray) -> Mean:
        return mean

    def _unit(self, of_products: Array) -> Array:
        return of_products

    def units(self, quantities: Quantities) -> Units:
        unit = None if quantities.unit is None else _table(np.outer(*[quantities.unit] * 2))
        if not quantities.rounding:
            return Units(unit=unit)
        spread, least = _spread_and_floor(quantities)
        return Units(unit=unit, floor=_table(least[:, None] * spread + spread[:, None] * least))


class Correlations(Covariances):
    def check(self, quantities: Quantities, draws: int) -> None:
        super().check(quantities, draws)
        if not is_traced(quantities.values):
            values = quantities.layout.flatten(quantities.values, draws, float)
            for place in np.flatnonzero(values.min(0) == values.max(0)):
                name = quantities.layout.names("f")[place]
                raise ValueError(f"{name} is the same at every draw, so it has no correlation.")

    def _of_moments(self, both: Array, first: Array, second: Array) -> tuple[Array, list[Array]]:
        # A variance that is not positive is reported, and a constant quantity gives NaN.
        first, second = abs(first), abs(second)
        unit = (first * second) ** -0.5
        value = both * unit
        return value, [unit, -value / (2 * first), -value / (2 * second)]

    def _finished(self, mean: Mean, diagonal: np.ndarray) -> Mean:
        value = namespace(mean).where(diagonal, 1, mean.value.clip(-1, 1))
        return Mean(value, mean.variance * ~diagonal, mean.dof, mean.tail_k)

    def _unit(self, of_products: Array) -> Array:
        return namespace(of_products).ones_like(of_products)

    def units(self, quantities: Quantities) -> Units:
        if not quantities.rounding:
            return Units()
        spread, least = _spread_and_floor(quantities)
        share = safe_divide(least, spread)
        return Units(floor=_table((share[:, None] + share) * (1 - np.eye(len(share)))))


@compiled_on_device
def _products(centre: Array, scale: Array, values: Float[Array, "*n k"]) -> Array:
    z, (i, j) = (values - centre) / scale, np.triu_indices(len(centre))
    return namespace(z).concatenate([z, z[..., i] * z[..., j]], -1)


@compiled_on_device
def _kinds(kinds: Kinds, factors: Sample) -> Kinds:
    """The integrands' `Kinds`.

    An event that no draw shows would move a product by its step times the other factor's largest
    size.
    """
    xp, (i, j) = namespace(factors), np.triu_indices(factors.integrands)
    steps = kinds.step / factors.scale
    reach = xp.maximum(constant(abs(factors.values).max(0)), steps)
    products = xp.maximum(steps[i] * reach[j], steps[j] * reach[i])
    bounded = xp.concatenate([kinds.bounded, kinds.bounded[i] & kinds.bounded[j]])
    return Kinds(xp.concatenate([steps, products]), bounded)


def _spread_and_floor(quantities: Quantities) -> tuple[Array, Array]:
    """Each quantity's spread in the user's units, and how far rounding may have moved that."""
    assert quantities.rounding
    weights = quantities.rounding.weights
    values = quantities.layout.flatten(quantities.values, len(weights), weights.dtype)
    spread = location_and_scale(namespace(values).nan_to_num(values), weights)[1]
    unit = 1 if quantities.unit is None else quantities.unit
    return spread * unit, quantities.rounding.of_moments()


def _table(pairs: Any) -> Any:
    return pairs.reshape(-1, 1)
