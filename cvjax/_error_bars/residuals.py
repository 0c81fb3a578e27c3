"""What a method leaves of the integrands, as sums over batches of draws.

The sums are linear in the integrands. So any linear combination of means has sums of its own, and
gets its error bar as one mean does, with every covariance in it.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._error_bars.batches import Batches, Mean
from cvjax._error_bars.controlled import controlled_mean
from cvjax._error_bars.pareto import tail_index
from cvjax._runtime.arrays import constant, namespace, record


@record
class Residuals:
    """The values and their controls, which are as in `LeftOut`. A plain mean has no controls.

    Attributes:
        training_means: None if the controls were fitted to other draws altogether.
        whole: Given, if the estimate is that of the fit to all draws.
        copies: How many times each draw recurs in other chains, which multiplies a plain variance.
        least: A floor under each plain variance, as for a rare event.
    """

    values: Batches
    held_out: Float[Array, "folds batches k"] | None = None
    training_means: Float[Array, "folds k"] | None = None
    whole: Float[Array, " k"] | None = None
    copies: Any = 1
    least: Float[Array, " k"] | None = None

    def mean(self) -> Mean:
        values = self.values
        if self.held_out is None:
            plain, xp = values.average(), namespace(values)
            variance = xp.maximum(plain.variance * self.copies, _or_zero(self.least))
            index = tail_index(values.terms, values.count)
            return Mean(plain.value, variance.astype(plain.value.dtype), plain.dof, index, self)
        crossed = controlled_mean(values, self.held_out, self.training_means)
        value = crossed.value if self.whole is None else values.mean - self.whole
        # The cross-fitted value has no bias of order 1 / n, so the gap to it estimates that bias.
        variance = crossed.variance + (value - crossed.value) ** 2
        return Mean(value, variance, crossed.dof, crossed.tail_k, self)


def linear_combination(
    mean: Mean, places: Int[np.ndarray, "m terms"], factors: Float[Array, "m terms"]
) -> Mean:
    """For each of m rows, the sum of the `factors` times the means at the `places`."""
    factors, residuals = constant(factors), mean.residuals

    def combined(array: Array, factors: Array = factors) -> Array:
        return (array[..., places] * factors).sum(-1)

    if residuals is None:
        # A user's own split gives no sums. Errors that are fully correlated are the worst case.
        variance = combined(mean.variance**0.5, abs(factors)) ** 2
        index = None if mean.tail_k is None else mean.tail_k[places[:, 0]]
        return Mean(combined(mean.value), variance, mean.dof[places[:, 0]], index)
    sums = residuals.values.sums, residuals.held_out, residuals.training_means, residuals.whole
    values, *controls = jax.tree.map(combined, sums)
    least = jax.tree.map(lambda x: combined(x, factors**2), residuals.least)
    found = Residuals(residuals.values.of(values), *controls, copies=residuals.copies, least=least)
    return without_sums(found.mean())


def without_sums(mean: Mean) -> Mean:
    return dataclasses.replace(mean, residuals=None)


def _or_zero(array: Array | None) -> Any:
    return 0 if array is None else array
