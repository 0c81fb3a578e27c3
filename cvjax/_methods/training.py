"""The training loop, all of it on the device: steps, checks on held-out draws, an early stop.

`train` runs `init`, `step` and `result` to the end, and `cvjax.training` hands them to the user.
"""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from cvjax._data.folds import Folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, refit_each
from cvjax._methods.trainer import Trainer
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, ConvergenceWarning
from cvjax._runtime.arrays import materialised
from cvjax._runtime.progress import only_if_eager
from cvjax._runtime.sharding import computes_on_cpu

# Training stops once the held-out error has stayed clearly above its best for this share of the
# full run.
_PATIENCE = 0.3
_DIVERGED = (
    "The loss turned NaN or infinite, so training stopped and the last good network was kept. The "
    "estimate is valid, but less precise than it could be. Lower any learning rate that you set."
)


class TrainingState(eqx.Module):
    """The state of a network in training. It holds only arrays, so it can be checkpointed.

    Attributes:
        step: The number of steps so far.
        done: Whether `cvjax.fit` would stop here. It stops after the last step, or if the loss is
            not finite, or if the held-out error stays over 10% above its best for 30% of the steps.
    """

    step: Int[Array, ""]
    done: Bool[Array, ""]
    # The bits of a key, since Equinox cannot store a typed one.
    _seed: UInt32[Array, " 2"]
    _parameters: Any
    _optimizer: Any
    # The parameters and the gate that had the least held-out error, and that error.
    _best: tuple[Any, Array]
    _least: Float[Array, ""]
    # The number of checks so far, and the number of the last check whose error was near the least.
    _checks: Int[Array, ""]
    _last_good: Int[Array, ""]
    _errors: Float[Array, " 2"]
    _history: Float[Array, "checks 2"]
    _diverged: Bool[Array, ""]


class AbstractTrainedMethod(AbstractMethod):
    """A method whose fit is this loop."""

    @abc.abstractmethod
    def _trainer(self, sample: Sample) -> Trainer: ...

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return train(self._trainer(sample), key)

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        # One small network leaves most of an accelerator idle. On a CPU, a batch gains nothing.
        together = not computes_on_cpu()
        method = only_if_eager(self, False) if together else self
        return refit_each(method, sample, folds, key, whole, together)


def train(trainer: Trainer, key: PRNGKeyArray) -> Trained:
    state = init(trainer, key)
    if trainer.steps:
        state = jax.lax.while_loop(lambda x: ~x.done, lambda x: step(trainer, x)[0], state)
    return result(trainer, state)


def init(trainer: Trainer, key: PRNGKeyArray) -> TrainingState:
    start_key, key = jax.random.split(key)
    (parameters, optimizer), gate = trainer.initial(start_key), trainer.gate
    errors, zero = _judge(trainer, parameters)[0], jnp.zeros((), jnp.int32)
    return TrainingState(
        step=zero,
        done=zero >= trainer.steps,
        _seed=jax.random.bits(key, (2,), jnp.uint32),
        _parameters=parameters,
        _optimizer=optimizer,
        _best=(parameters, gate),
        _least=jnp.where(jnp.isfinite(errors[1]) & gate.any(), errors[1], jnp.inf),
        _checks=zero,
        _last_good=zero,
        _errors=errors,
        # NaN here would make equal states compare as unequal.
        _history=jnp.zeros((trainer.checks, 2), errors.dtype),
        _diverged=zero > 0,
    )


def step(trainer: Trainer, state: TrainingState) -> tuple[TrainingState, dict[str, Array]]:
    key = jax.random.wrap_key_data(state._seed, impl="threefry2x32")
    parameters, optimizer, loss = trainer.update(
        state.step, jax.random.fold_in(key, state.step), state._parameters, state._optimizer
    )
    state = dataclasses.replace(
        state, step=state.step + 1, _parameters=parameters, _optimizer=optimizer
    )
    state = _with_due_checks(trainer, state)
    training, validation = state._errors
    return state, {"loss": loss, "training": training, "validation": validation}


def with_last_steps_judged(trainer: Trainer, state: TrainingState) -> TrainingState:
    """Judge the present parameters, if the run has stopped between two checks."""
    unjudged = state.step > _step_of_check(trainer, state._checks)
    return jax.lax.cond(unjudged, lambda: _judged(trainer, state), lambda: state)


def result(trainer: Trainer, state: TrainingState) -> Trained:
    trained, checks = trainer.trained(*state._best), jnp.arange(1, trainer.checks + 1)
    history = jnp.where(checks[:, None] <= state._checks, state._history, jnp.nan)
    steps = _step_of_check(trainer, checks).astype(history.dtype)
    curves = {"step": steps, "training": history[:, 0], "validation": history[:, 1]}
    alarms = Alarm(state._diverged, _DIVERGED, ConvergenceWarning), *trainer.alarms(state._best[0])
    return Trained(trained.control, Report(alarms=alarms, history=curves) | trained.report)


def _step_of_check(trainer: Trainer, check: Array) -> Array:
    """ceil(check * steps / checks), in parts that cannot overflow."""
    whole, rest = divmod(max(trainer.steps, 1), trainer.checks)
    return check * whole - (-check * rest // trainer.checks)


def _with_due_checks(trainer: Trainer, state: TrainingState) -> TrainingState:
    """Run every check that is due. In a short run, several fall on one step."""

    def is_due(state: TrainingState) -> Array:
        return state.step >= _step_of_check(trainer, state._checks + 1)

    def checks() -> TrainingState:
        # Under `vmap` both sides of the `cond` run, and only this loop skips the work. Without the
        # barrier, XLA would move that work out of it.
        return jax.lax.while_loop(is_due, lambda x: _checked(trainer, materialised(x)), state)

    return jax.lax.cond(is_due(state), checks, lambda: state)


def _checked(trainer: Trainer, state: TrainingState) -> TrainingState:
    state, count = _judged(trainer, state), state._checks + 1
    # A plateau is no reason to stop: only an error that has clearly risen is.
    last_good = jnp.where(state._errors[1] <= 1.1 * state._least, count, state._last_good)
    impatient = count - last_good >= round(_PATIENCE * trainer.checks)
    done = state.done | (count >= trainer.checks) | impatient | state._diverged
    trainer.schedule.progress.report(state.step, trainer.steps, done)
    history = state._history.at[state._checks].set(state._errors, mode="drop")
    return dataclasses.replace(
        state, done=done, _checks=count, _last_good=last_good, _history=history
    )


def _judged(trainer: Trainer, state: TrainingState) -> TrainingState:
    """Keep the present parameters if they are the best so far."""
    errors, gate = _judge(trainer, state._parameters)
    finite = jnp.isfinite(errors).all()
    better = finite & ((errors[1] <= state._least) | (not trainer.schedule.early_stopping))
    best, least = jax.tree.map(
        lambda new, old: jnp.where(better, new, old),
        ((state._parameters, gate), errors[1]),
        (state._best, state._least),
    )
    return dataclasses.replace(
        state, _best=best, _least=least, _errors=errors, _diverged=state._diverged | ~finite
    )


def _judge(trainer: Trainer, parameters: Any) -> tuple[Float[Array, " 2"], Array]:
    """The variance left in training and held-out blocks, and the best multiple of the control."""
    rows, targets, controls = trainer.predict(parameters)
    weights = rows.sample.weights * jnp.stack([~rows.held_out, rows.held_out])
    weights = safe_divide(weights, weights.sum(1, keepdims=True))[..., None]

    def covariance(a: Array, b: Array) -> Array:
        return (weights * (a - (weights * a).sum(1, keepdims=True)) * b).sum(1)

    errors = covariance(targets - controls, targets - controls).mean(1)
    slope = safe_divide(covariance(controls, targets)[1], covariance(controls, controls)[1])
    gate = jnp.clip(slope, 0, 1.05) if trainer.schedule.early_stopping else jnp.ones_like(slope)
    return errors, gate
