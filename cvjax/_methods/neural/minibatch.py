"""Stochastic gradient descent on any network, as in Wan et al. (2019)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cvjax._data.folds import in_blocks
from cvjax._data.sample import Sample, map_rows
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.guided import Guided
from cvjax._methods.neural.operators import exact, probed, rows_at_once
from cvjax._methods.training import Trainer, TrainingOptions, TrainingSet

# A check reads at most this many rows, so that its cost does not grow with the draws.
_CHECKED_ROWS = 8192
_BATCH_SIZE = 256


class Minibatches(Trainer):
    """Equation 11 of that paper. `sample.raw_values` are the polynomial's residuals, unscaled."""

    def __init__(
        self,
        start: NeuralControl,
        sample: Sample,
        penalty: Any,
        schedule: TrainingOptions,
        key: PRNGKeyArray,
    ) -> None:
        self.start, self.penalty, self.schedule, self.key = start, penalty, schedule, key
        self.rows, self.steps, self.gate = schedule.split(sample), schedule.steps, start.gate
        self.optimizer = optax.with_extra_args_support(schedule.optimizer or _adam(self.steps))
        weights = eqx.filter(start.trial, eqx.is_inexact_array)
        self.parameters = weights, jnp.zeros_like(start.centre)

    def step(self, index: Array, parameters: Any, state: Any) -> tuple[Any, Any]:
        gradient = jax.grad(self._loss)(parameters, jax.random.fold_in(self.key, index))
        updates, state = self.optimizer.update(gradient, state, parameters)
        return optax.apply_updates(parameters, updates), state

    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        rows = self.rows.thinned(_CHECKED_ROWS)
        return rows, *self._evaluate(parameters, rows.sample, self.key)

    def control(self, parameters: Any, gate: Array) -> NeuralControl:
        (weights, shift), start = parameters, self.start
        trained = eqx.combine(weights, start.trial), start.centre + shift * start.unit, gate
        return eqx.tree_at(lambda c: (c.trial, c.centre, c.gate), start, trained)

    def _loss(self, parameters: Any, key: PRNGKeyArray) -> Array:
        row_key, key = jax.random.split(key)
        rows, held_out = self._minibatch(row_key)
        targets, controls = self._evaluate(parameters, rows, key)
        weights = rows.weights * ~held_out * (self.rows.sample.size / rows.size)
        return weights @ ((targets - controls) ** 2 + self.penalty * controls**2).mean(1)

    def _minibatch(self, key: PRNGKeyArray) -> TrainingSet:
        """The same number of rows from each of a few strata, so that a device reads its own."""
        sample, size = self.rows.sample, self.schedule.batch_size or _BATCH_SIZE
        strata = math.gcd(sample.size, 16, size)
        length, count = sample.size // strata, size // strata
        if size >= sample.size:
            return self.rows
        picks = jax.random.randint(key, (strata, count), 0, length)

        def take(array: Array) -> Array:
            taken = jax.vmap(lambda x, i: x[i])(array.reshape(strata, length, -1), picks)
            return taken.reshape(strata * count, *array.shape[1:])

        return TrainingSet(map_rows(take, sample), take(self.rows.held_out))

    def _evaluate(self, parameters: Any, rows: Sample, key: PRNGKeyArray) -> tuple[Array, Array]:
        """With contexts, each row takes one integrand at random."""
        (weights, shift), start, schedule = parameters, self.start, self.schedule
        trial, context, emphasis = eqx.combine(weights, start.trial), None, 1.0
        targets = (rows.raw_values - start.centre) / start.unit - shift * schedule.learns_centre
        context_key, key = jax.random.split(key)
        if start.contexts is not None:
            chosen = jax.random.randint(context_key, (rows.size,), 0, rows.integrands)
            targets = jnp.take_along_axis(targets, chosen[:, None], 1)
            context = start.contexts[chosen]
            # A field in proportion to its integrand can learn from small ones as from large ones.
            if isinstance(trial, Guided):
                emphasis = start.unit / rows.scale[chosen, None]

        def operator(block: Any) -> Array:
            if schedule.probes is None:
                return exact(trial, start.order, block)
            return probed(trial, start.order, block, schedule.probes, key)

        most = rows_at_once(trial, rows.dimension, len(start.unit))
        controls = in_blocks(operator, start.rows(rows, context), most)
        return emphasis * targets, emphasis * controls.astype(targets.dtype)


def _adam(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0.0, 0.01, steps // 20, max(steps, 2))
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
