"""How the network of a lattice is trained: by L-BFGS, on all the draws at once.

The control is linear in the coefficients of the network's outputs, so they are solved exactly at
every step: variable projection (Golub and Pereyra, 1973). The loss is the mean over integrands of
the log of the penalised squared error, so that each integrand counts alike.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._data.folds import in_blocks
from cvjax._data.sample import Sample
from cvjax._fits.relevance import RidgeProblem
from cvjax._methods.base import Trained
from cvjax._methods.lattice.control import Design, Filters, LatticeControl, block_size
from cvjax._methods.lattice.network import SiteNetwork
from cvjax._methods.lattice.rotors import RotorFilters
from cvjax._methods.trainer import Trainer, TrainingOptions, TrainingSet, lbfgs, lbfgs_update
from cvjax._numerics.linalg import location_and_scale
from cvjax._runtime.alarms import Alarm

_FIXED = (
    "`Lattice` needs every site to be sampled, but flat site {site} never moves, or the "
    "log-density ignores it. For a grid with fixed edges, use another method."
)


class LatticeTrainer(Trainer):
    """The parameters are those of the network, flattened. `network` gives their shapes."""

    filters: Filters | RotorFilters
    network: SiteNetwork
    rows: TrainingSet
    maps: Any
    weights: Float[Array, " n"]
    ridges: Float[Array, "k controls"]
    unit: Float[Array, " k"]
    # A check costs a third of a step.
    checks: ClassVar[int] = 10

    def __init__(
        self,
        filters: Filters | RotorFilters,
        network: SiteNetwork,
        sample: Sample,
        schedule: TrainingOptions,
    ) -> None:
        self.filters, self.network, self.schedule = filters, network, schedule
        self.rows = schedule.split(sample)
        block = block_size(filters.shape)
        self.maps = in_blocks(lambda rows: filters.maps(*rows), filters.read(sample), block)
        self.weights = self.rows.fitting.weights

        def start(problem: RidgeProblem, _: None) -> tuple[Array, Array]:
            ridge = problem.by_evidence(filters.groups)
            return ridge, problem.loss(ridge) ** 0.5

        # The hidden layer has no effect at the start, so these do not depend on its weights.
        design = filters.design(network, self.maps)
        self.ridges, self.unit = self._each(start, design, self.weights)

    @property
    def gate(self) -> Float[Array, " k"]:
        return jnp.ones_like(self.unit)

    def initial(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        parameters = ravel_pytree(self.network.drawn_again(key))[0]
        return parameters, lbfgs().init(parameters)

    def update(
        self, index: Array, key: PRNGKeyArray, parameters: Any, state: Any
    ) -> tuple[Any, Any, Array]:
        def loss(parameters: Array) -> Array:
            left = self._each(
                RidgeProblem.loss, self._design(parameters), self.weights, self.ridges
            )
            return jnp.log(left).mean()

        return lbfgs_update(loss, parameters, state)

    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        design = self._design(parameters)
        coefficients = self._each(RidgeProblem.coefficients, design, self.weights, self.ridges)
        # The residuals are far smaller than the values, and a difference of sums would lose them.
        left = (self.rows.sample.values - design.times(coefficients)) / self.unit
        return self.rows, left - self.weights @ left, jnp.zeros_like(left)

    def trained(self, parameters: Any, gate: Array) -> Trained:
        """Training has stopped, so the last layer is fitted to the held-out draws too."""

        def fit(problem: RidgeProblem, _: None) -> Array:
            return problem.coefficients(problem.by_evidence(self.filters.groups))

        coefficients = self._each(fit, self._design(parameters), self.rows.sample.weights)
        return Trained(LatticeControl(self.filters, self._network(parameters), coefficients))

    def alarms(self, parameters: Any | None = None) -> list[Alarm]:
        # The vector field moves every site, so Stein's identity must hold at each.
        sample = self.rows.sample
        fixed = location_and_scale(sample.shifted, sample.weights)[1] == 0
        return [Alarm(fixed.any(), _FIXED, facts={"site": jnp.argmax(fixed)})]

    def _network(self, parameters: Array) -> SiteNetwork:
        return ravel_pytree(self.network)[1](parameters)

    def _design(self, parameters: Array) -> Design:
        return self.filters.design(self._network(parameters), self.maps)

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
