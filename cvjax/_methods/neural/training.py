"""The training loop, all of it on the device."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cvjax._data.folds import Folds, in_blocks, thin
from cvjax._data.sample import Sample, map_rows
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.operators import exact, floats_per_row, probed
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.progress import Progress

# The losses are checked this many times, however many steps there are.
CHECKS = 50
# Training stops once the held-out error has stayed clearly above its best for this many checks.
_PATIENCE = 15
# A check reads at most this many rows, so that its cost does not grow with the draws.
_CHECKED_ROWS = 8192


class Schedule(eqx.Module):
    optimizer: optax.GradientTransformation | None
    progress: Progress
    steps: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    probes: int | None = eqx.field(static=True)
    early_stopping: bool = eqx.field(static=True)
    learns_centre: bool = eqx.field(static=True)

    def held_out(self, rows: int) -> Bool[Array, " n"]:
        return (Folds(rows, min(rows, 24)).labels() % 6 == 1) & self.early_stopping


class Outcome(NamedTuple):
    control: NeuralControl
    history: dict[str, Float[Array, " checks"]]
    diverged: Bool[Array, ""]


class _State(NamedTuple):
    check: Array
    parameters: Any
    optimizer: Any
    best: Any
    least: Array
    last_good: Array
    history: Float[Array, "checks 2"]
    diverged: Array


def train(
    start: NeuralControl, sample: Sample, penalty: Any, schedule: Schedule, key: PRNGKeyArray
) -> Outcome:
    """Fit `sample.raw_values`, which are what the polynomial left, in the user's units."""
    objective = _Objective(start, sample, schedule, key)
    optimizer = optax.with_extra_args_support(schedule.optimizer or _default(schedule.steps))
    parameters = eqx.filter(start.trial, eqx.is_inexact_array), jnp.zeros_like(start.centre)

    def step(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        parameters, state = carry
        gradient = jax.grad(objective.loss)(parameters, penalty, jax.random.fold_in(key, index))
        updates, state = optimizer.update(gradient, state, parameters)
        return optax.apply_updates(parameters, updates), state

    def goes_on(state: _State) -> Array:
        patient = state.check - state.last_good < _PATIENCE
        return (state.check < CHECKS) & patient & ~state.diverged

    def advance(state: _State) -> _State:
        first, last = (state.check + jnp.arange(2)) * schedule.steps // CHECKS
        parameters, moments = jax.lax.fori_loop(first, last, step, state[1:3])
        errors, gate = objective.check(parameters)
        finite = jnp.isfinite(errors).all()
        better = finite & ((errors[1] <= state.least) | (not schedule.early_stopping))
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (parameters, gate), state.best)
        state = _State(
            state.check + 1,
            parameters,
            moments,
            best,
            jnp.where(better, errors[1], state.least),
            # A plateau is no reason to stop: only an error that has clearly risen is.
            jnp.where(better | (errors[1] < 1.1 * state.least), state.check + 1, state.last_good),
            state.history.at[state.check].set(errors),
            ~finite,
        )
        schedule.progress.report(last, schedule.steps, ~goes_on(state))
        return state

    dtype, zero = sample.weights.dtype, jnp.array(0)
    history = jnp.full((CHECKS, 2), jnp.nan, dtype)
    # A network that was trained before has to be beaten.
    least = objective.check(parameters)[0][1]
    least = jnp.where(jnp.isfinite(least) & start.gate.any(), least, jnp.inf)
    best = parameters, start.gate
    state = _State(
        zero, parameters, optimizer.init(parameters), best, least, zero, history, zero > 0
    )
    if schedule.steps:
        state = jax.lax.while_loop(goes_on, advance, state)
    (weights, shift), gate = state.best
    trained = eqx.combine(weights, start.trial), start.centre + shift * start.unit, gate
    control = eqx.tree_at(lambda c: (c.trial, c.centre, c.gate), start, trained)
    steps = (jnp.arange(1, CHECKS + 1) * schedule.steps // CHECKS).astype(dtype)
    curves = {"step": steps, "training": state.history[:, 0], "validation": state.history[:, 1]}
    return Outcome(control, curves, state.diverged)


def _default(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0.0, 0.01, steps // 20, max(steps, 2))
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


class _Objective:
    """Equation 11 of Wan et al. (2019), and the errors on training and held-out blocks."""

    def __init__(
        self, start: NeuralControl, sample: Sample, schedule: Schedule, key: PRNGKeyArray
    ) -> None:
        self.start, self.schedule, self.key = start, schedule, key
        held_out = schedule.held_out(sample.size)
        self.sample = sample._replace(extras=(held_out[:, None].astype(sample.weights.dtype),))

    def loss(self, parameters: Any, penalty: Any, key: PRNGKeyArray) -> Array:
        row_key, key = jax.random.split(key)
        rows = self._minibatch(row_key)
        targets, controls = self._evaluate(parameters, rows, key)
        weights = rows.weights * (1 - rows.extras[0][:, 0]) * (self.sample.size / rows.size)
        return weights @ ((targets - controls) ** 2 + penalty * controls**2).mean(1)

    def check(self, parameters: Any) -> tuple[Float[Array, " 2"], Float[Array, " m"]]:
        """The variance left in each kind of block, and the best multiple of the control."""
        rows = thin(self.sample, _CHECKED_ROWS)
        targets, controls = self._evaluate(parameters, rows, self.key)
        weights = rows.weights * jnp.concatenate([1 - rows.extras[0], rows.extras[0]], 1).T
        weights = safe_divide(weights, weights.sum(1, keepdims=True))[..., None]

        def covariance(a: Array, b: Array) -> Array:
            return (weights * (a - (weights * a).sum(1, keepdims=True)) * b).sum(1)

        errors = covariance(targets - controls, targets - controls).mean(1)
        if not self.schedule.early_stopping:
            return errors, jnp.ones_like(self.start.gate)
        slope = safe_divide(covariance(controls, targets)[1], covariance(controls, controls)[1])
        return errors, jnp.clip(slope, 0, 1.05)

    def _minibatch(self, key: PRNGKeyArray) -> Sample:
        """The same number of rows from each of a few strata, so that a device reads its own."""
        sample = self.sample
        strata = math.gcd(sample.size, 16, self.schedule.batch_size)
        length, count = sample.size // strata, self.schedule.batch_size // strata
        if self.schedule.batch_size >= sample.size:
            return sample
        picks = jax.random.randint(key, (strata, count), 0, length)

        def take(array: Array) -> Array:
            taken = jax.vmap(lambda x, i: x[i])(array.reshape(strata, length, -1), picks)
            return taken.reshape(strata * count, *array.shape[1:])

        return map_rows(take, sample)

    def _evaluate(self, parameters: Any, rows: Sample, key: PRNGKeyArray) -> tuple[Array, Array]:
        """With contexts, each row takes one integrand at random."""
        (weights, shift), start, schedule = parameters, self.start, self.schedule
        trial, context = eqx.combine(weights, start.trial), None
        targets = (rows.raw_values - start.centre) / start.unit - shift * schedule.learns_centre
        context_key, key = jax.random.split(key)
        if start.contexts is not None:
            chosen = jax.random.randint(context_key, (rows.size,), 0, rows.integrands)
            targets = jnp.take_along_axis(targets, chosen[:, None], 1)
            context = start.contexts[chosen]

        def operator(block: Any) -> Array:
            if schedule.probes is None:
                return exact(trial, start.order, block)
            return probed(trial, start.order, block, schedule.probes, key)

        width = floats_per_row(trial, rows.dimension, len(start.unit))
        controls = in_blocks(operator, start.rows(rows, context), max(2**21 // width, 16))
        return targets, controls.astype(targets.dtype)
