"""The best of several methods."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from cvjax._data.report import Report
from cvjax._methods.base import AbstractMethod
from cvjax._methods.blend import AbstractBlend, checked_methods, pick_best


class Select(AbstractBlend):
    """For each integrand, the method with the least validation error (South et al., 2023).

    With e_m the batch sums of method m's residuals on the folds that it did not see, it takes

        argmin over m of sum(e_m ** 2).

    A jackknife term is added to each sum, which counts against a method whose mean is unsteady.

    Pick it to choose an order, a fit or a kernel by the draws. `result.members` is 1 for the method
    chosen, and `result.details` are that method's. The error bar allows for the choice.

    Args:
        methods: The candidates.
    """

    methods: tuple[AbstractMethod, ...]

    def __init__(self, methods: Sequence[AbstractMethod]) -> None:
        self.methods = checked_methods(methods)

    def _weigh(self, products: Array, usable: Array) -> Array:
        return pick_best(products, usable)

    def _details(self, reports: list[Report], weights: Array) -> dict[str, Array]:
        chosen = [weight > 0 for weight in weights.T]
        return {
            name: jnp.select(chosen, [report.details.get(name, jnp.nan) for report in reports])
            for name in {name for report in reports for name in report.details}
        }
