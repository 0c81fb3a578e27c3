"""How the network of a lattice is trained: by L-BFGS, on all the draws at once.

The control is linear in the coefficients of the network's outputs, so they are solved exactly at
every step: variable projection (Golub and Pereyra, 1973). The loss is the mean over integrands of
the log of what is left, so that each counts alike.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from cvjax._data.folds import in_blocks
from cvjax._data.sample import Sample
from cvjax._fits.relevance import RidgeProblem
from cvjax._methods.lattice.control import Design, Filters, LatticeControl
from cvjax._methods.lattice.network import SiteNetwork
from cvjax._methods.training import Trainer, TrainingOptions, TrainingSet, lbfgs, lbfgs_step


class LatticeTrainer(Trainer):
    # A check costs a third of a step.
    checks = 10

    def __init__(
        self, filters: Filters, network: SiteNetwork, sample: Sample, schedule: TrainingOptions
    ) -> None:
        self.filters, self.rows, self.steps = filters, schedule.split(sample), schedule.steps
        self.parameters, self.unravel = ravel_pytree(network)
        self.optimizer, self.gate = lbfgs(), jnp.ones_like(sample.scale)
        self.maps = in_blocks(
            lambda x: filters.maps(sample._replace(shifted=x[0], scores=x[1])),
            (sample.shifted, sample.scores),
            filters.block,
        )
        self.weights = self.rows.fitting.weights

        def start(problem: RidgeProblem, _: None) -> tuple[Array, Array]:
            ridge = problem.by_evidence(filters.groups)
            return ridge, problem.loss(ridge) ** 0.5

        self.ridges, self.unit = self._each(start, self._design(self.parameters), self.weights)

    def step(self, index: Array, parameters: Any, state: Any) -> tuple[Any, Any]:
        def loss(parameters: Array) -> Array:
            left = self._each(
                RidgeProblem.loss, self._design(parameters), self.weights, self.ridges
            )
            return jnp.log(left).mean()

        return lbfgs_step(loss, parameters, state)

    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        design = self._design(parameters)
        coefficients = self._each(RidgeProblem.coefficients, design, self.weights, self.ridges)
        # The residuals are far smaller than the values, and a difference of sums would lose them.
        left = (self.rows.sample.values - design.times(coefficients)) / self.unit
        return self.rows, left - self.weights @ left, jnp.zeros_like(left)

    def control(self, parameters: Any, gate: Array) -> LatticeControl:
        """Training has stopped, so the last layer is fitted to the held-out draws too."""

        def fit(problem: RidgeProblem, _: None) -> Array:
            return problem.coefficients(problem.by_evidence(self.filters.groups))

        coefficients = self._each(fit, self._design(parameters), self.rows.sample.weights)
        return LatticeControl(self.filters, self.unravel(parameters), coefficients)

    def _design(self, parameters: Array) -> Design:
        return self.filters.design(self.unravel(parameters), self.maps)

    def _each(
        self,
        function: Callable[[RidgeProblem, Any], Any],
        design: Design,
        weights: Float[Array, " n"],
        ridges: Array | None = None,
    ) -> Any:
        """`function` of each integrand's regression and its ridge, stacked."""

        def one(parts: tuple[Array, Array, Any]) -> Any:
            own, values, ridge = parts
            columns = jnp.concatenate([design.shared, own], 1)
            return function(RidgeProblem(columns, values, weights), ridge)

        return jax.lax.map(one, (design.own.swapaxes(0, 1), self.rows.sample.values.T, ridges))
