"""Stochastic gradient descent on any network, as in Wan et al. (2019)."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cvjax._data.folds import in_blocks
from cvjax._data.sample import Sample, map_rows
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.guided import Guided
from cvjax._methods.neural.operators import Perceptron, exact, probed, rows_at_once
from cvjax._methods.neural.trainer import NeuralTrainer
from cvjax._methods.trainer import TrainingSet
from cvjax._methods.training import train

# A check reads at most this many rows, so that its cost does not grow with the draws.
_CHECKED_ROWS = 8192
_BATCH_SIZE = 256
# The centre is a running mean of the residuals, over about the last hundred minibatches.
_CENTRE_RATE = 0.01


class Minibatches(NeuralTrainer):
    """Minimises Wan's equation 11. The parameters are the network's arrays and the centre's shift.

    The optimiser sees the network alone, so that a user's mask or labels can be shaped like it.

    Attributes:
        centre: The `centre` argument of `Neural`.
        draws_weights: Whether the network is a default one, which starts at random.
    """

    held_out: Bool[Array, " n"]
    centre: Any = eqx.field(static=True)
    draws_weights: bool = eqx.field(static=True)

    @property
    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.schedule.optimizer or _adam(self.steps))

    @property
    def _emphasis(self) -> Float[Array, " k"]:
        """The factor on each integrand's errors.

        A `Guided` field is proportional to its integrand, so it can learn as much from small
        integrands as from large ones.
        """
        scale = self.sample.scale
        return self.start.unit / scale if isinstance(self.start.trial, Guided) else scale**0

    def initial(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        (key, first_key), trial = jax.random.split(key), self.start.trial
        if self.draws_weights:
            trial = jax.tree.map(
                lambda x: x.drawn_again(key) if _is_perceptron(x) else x,
                trial,
                is_leaf=_is_perceptron,
            )
        weights, shift = eqx.filter(trial, eqx.is_inexact_array), jnp.zeros_like(self.start.centre)
        if self.centre == "pretrain":
            first = dataclasses.replace(self, penalty=1 + self.penalty, centre="mean")
            shift = (train(first, first_key).control.centre - self.start.centre) / self.start.unit  # pyright: ignore
        return (weights, shift), self.optimizer.init(weights)

    def update(
        self, index: Array, key: PRNGKeyArray, parameters: Any, state: Any
    ) -> tuple[Any, Any, Array]:
        (weights, shift), (row_key, key) = parameters, jax.random.split(key)
        rows, held_out = self._minibatch(row_key)
        shares = rows.weights * ~held_out * (self.sample.size / rows.size)

        def loss(weights: Any, shift: Array = shift) -> Array:
            targets, controls = self._evaluate((weights, shift), rows, key)
            return shares @ ((targets - controls) ** 2 + self.penalty * controls**2).mean(1)

        value, (gradient, slope) = jax.value_and_grad(loss, (0, 1))(weights, shift)
        extra = {"value": value, "grad": gradient, "value_fn": lambda weights: loss(weights)}
        change, state = self.optimizer.update(gradient, state, weights, **extra)
        # The loss is a parabola in each of the k centres, so this is a share of Newton's step.
        curvature = 2 * self._emphasis**2 / len(shift)
        rate = 0 if self.centre is None else _CENTRE_RATE / curvature
        return (optax.apply_updates(weights, change), shift - rate * slope), state, value

    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        rows = TrainingSet(self.sample, self.held_out).thinned(_CHECKED_ROWS)
        # Every check has the same probes and contexts, so that their errors can be compared.
        return rows, *self._evaluate(parameters, rows.sample, jax.random.key(0))

    def control(self, parameters: Any, gate: Array) -> NeuralControl:
        (weights, shift), start = parameters, self.start
        trial, centre = eqx.combine(weights, start.trial), start.centre + shift * start.unit
        return dataclasses.replace(start, trial=trial, centre=centre, gate=gate)

    def _minibatch(self, key: PRNGKeyArray) -> TrainingSet:
        """Draw equally many rows from each of a few strata, so that each device reads its own."""
        sample, size = self.sample, self.schedule.batch_size or _BATCH_SIZE
        strata = math.gcd(sample.size, 16, size)
        length, count = sample.size // strata, size // strata
        if size >= sample.size:
            return TrainingSet(sample, self.held_out)
        picks = jax.random.randint(key, (strata, count), 0, length)

        def take(array: Array) -> Array:
            taken = jax.vmap(lambda x, i: x[i])(array.reshape(strata, length, -1), picks)
            return taken.reshape(strata * count, *array.shape[1:])

        return TrainingSet(map_rows(take, sample), take(self.held_out))

    def _evaluate(self, parameters: Any, rows: Sample, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The targets and controls at the `rows`. With contexts, a row takes a random integrand."""
        (weights, shift), start, schedule = parameters, self.start, self.schedule
        trial, context, emphasis = eqx.combine(weights, start.trial), None, 1.0
        targets = (rows.raw_values - start.centre) / start.unit - shift
        context_key, key = jax.random.split(key)
        if start.contexts is not None:
            chosen = jax.random.randint(context_key, (rows.size,), 0, rows.integrands)
            targets = jnp.take_along_axis(targets, chosen[:, None], 1)
            context = start.contexts[chosen]
            emphasis = self._emphasis[chosen, None]

        trial = start.embedded(trial)

        def operator(block: Any) -> Array:
            if schedule.probes is None:
                return exact(trial, start.order, block)
            return probed(trial, start.order, block, schedule.probes, key)

        most = rows_at_once(trial, rows.dimension, len(start.unit))
        controls = in_blocks(operator, start.rows(rows, context), most)
        return emphasis * targets, emphasis * controls.astype(targets.dtype)


def _is_perceptron(node: Any) -> bool:
    return isinstance(node, Perceptron)


def _adam(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0.0, 0.01, steps // 20, max(steps, 2))
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
