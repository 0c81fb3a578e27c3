"""Means, their logs, and standard deviations, with errors by the delta method."""

import math
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample, with_values
from cvjax._error_bars.answers import Answers, as_they_are
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.residuals import linear_combination, without_sums
from cvjax._estimands.base import AbstractEstimand, Integrands, Units, column, unchanged
from cvjax._inputs.derivatives import Calculus
from cvjax._inputs.quantities import Quantities
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt
from cvjax._runtime.arrays import constant, namespace
from cvjax._runtime.compile import compiled_on_device


class Means(AbstractEstimand):
    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        return Integrands(with_values(draws, values), kinds, smooth=unchanged)

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        return as_they_are(controlled, plain, integrands.sample.centre, integrands.sample.scale)

    def units(self, quantities: Quantities) -> Units:
        floor = quantities.rounding and quantities.rounding.of_moments()
        return Units(*map(column, (quantities.origin, quantities.unit, floor)))


class LogMeans(Means):
    """log E[exp(f)], from the mean of exp(f - c), where c is the plain answer."""

    allowed: ClassVar[float | None] = -math.inf

    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        values, offset = _exponentiate(values, draws.weights)
        sample = with_values(draws, values)
        return Integrands(sample, kinds, offset, lambda x: namespace(x).exp(x - offset))

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        # log(centre + scale m) = log(centre) + log(1 + ratio m), and the centre is 1 or 0.
        xp, centre = namespace(plain), integrands.sample.centre
        ratio = xp.where(centre > 0, safe_divide(integrands.sample.scale, centre), 1)
        undefined = ratio * controlled.value <= -1

        def logged(mean: Mean) -> Mean:
            change = xp.where(ratio * mean.value > -1, ratio * mean.value, 0)
            # The exponentials were rounded too.
            rounding = (epsilon(integrands.sample.weights) / 2 / ratio) ** 2 * (plain.variance > 0)
            variance = mean.variance / (1 + change) ** 2 + rounding
            return Mean(xp.log1p(change) / ratio, variance, mean.dof, mean.tail_k)

        offset = integrands.state + xp.log(centre)
        found = as_they_are(logged(controlled), logged(plain), offset, ratio)
        return found._replace(undefined=undefined, positive="mean of exp(`log_f`)")


class MeansAndSds(Means):
    """Means and sds. The quantities must be centred already, or their squares lose digits."""

    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        sample = with_values(draws, _with_squares(values), targets=2)
        return Integrands(sample, Kinds(*(x.repeat(2) for x in kinds)), smooth=_with_squares)

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, centre, scale = namespace(plain), integrands.sample.centre, integrands.sample.scale
        first, second = np.arange(len(centre)).reshape(-1, 2).T
        places = np.stack([second, first], 1)
        # The sd is reported about its plain value, in the unit that the square's spread gives it.
        usual = safe_sqrt(centre[second] - centre[first] ** 2)
        unit = scale[second] / xp.where(usual > 0, 2 * usual, 1)

        def of(mean: Mean) -> tuple[Mean, Array]:
            moments = centre + scale * mean.value
            variance = moments[second] - moments[first] ** 2
            slopes = xp.stack([scale[second], -2 * moments[first] * scale[first]], 1)
            linear = linear_combination(mean, places, slopes)
            error = sd_variance(variance, linear.variance, (scale**2 * mean.variance)[first])
            sd = Mean(
                (safe_sqrt(variance) - usual) / unit, error / unit**2, linear.dof, linear.tail_k
            )
            return jax.tree.map(beside, without_sums(mean), sd), variance

        def beside(means: Array, sds: Array) -> Array:
            return xp.stack([means[first], sds], 1).ravel()

        (ours, variance), (without, _) = of(controlled), of(plain)
        undefined = beside(centre != centre, (variance <= 0) & (usual > 0))
        sources = np.stack([np.stack([first, first], 1), places], 1)
        units = beside(centre, usual), beside(scale, unit)
        return Answers(ours, without, *units, sources, None, undefined, "variance")

    def units(self, quantities: Quantities) -> Units:
        found = super().units(quantities)
        return found._replace(origin=jax.tree.map(lambda x: x * [1, 0], found.origin))

    def names(self, rows: list[str]) -> list[str]:
        return [x for name in rows for x in (name, f"the sd of {name}")]


def sd_variance(variance: Array, linear: Array, of_mean: Array) -> Array:
    """The squared error of sqrt(E[x^2] - E[x]^2), from those of its `linear` part and of E[x].

    The linear part can vanish, as for an event of chance 1/2, so the second-order term is added.
    The square root has an infinite slope at zero, so the sd's error is capped at the square root of
    the variance's error.
    """
    error = linear + 2 * of_mean**2
    return safe_divide(error, namespace(error).maximum(4 * variance, error**0.5))


@compiled_on_device
def _with_squares(values: Float[Array, "n k"]) -> Float[Array, "n 2*k"]:
    return namespace(values).stack([values, values**2], -1).reshape(len(values), -1)


@compiled_on_device
def _exponentiate(logs: Array, weights: Array) -> tuple[Array, Array]:
    """`exp(logs - offset)` and the offset, which makes the plain mean about 1."""
    xp = namespace(logs)
    terms = constant(logs + xp.log(weights)[:, None])
    top = xp.where(xp.isfinite(terms.max(0)), terms.max(0), 0)
    offset = top + xp.log(xp.exp(terms - top).sum(0))
    offset = xp.where(xp.isfinite(offset), offset, 0)
    return xp.exp(xp.where(weights[:, None] > 0, logs - offset, -np.inf)), offset
