"""The training loop, all of it on the device: steps, checks on held-out draws, an early stop."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cvjax._data.folds import Folds, thin_with
from cvjax._data.report import Report
from cvjax._data.sample import Sample, reweight
from cvjax._methods.base import AbstractMethod, LeftOut, refit_each
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, ConvergenceWarning
from cvjax._runtime.progress import Progress, only_if_eager
from cvjax._runtime.sharding import computes_on_cpu

# Training stops once the held-out error has stayed clearly above its best for this share of it.
_PATIENCE = 0.3
_DIVERGED = (
    "The loss turned NaN or infinite, so training stopped and the last good network was kept. The "
    "estimate is valid, but less precise than it could be. Lower any learning rate that you set."
)


class TrainingSet(NamedTuple):
    """Draws, and those of them that are held out to judge the training."""

    sample: Sample
    held_out: Bool[Array, " n"]

    @property
    def fitting(self) -> Sample:
        """The sample with no weight on the held-out draws."""
        return reweight(self.sample, ~self.held_out)

    def thinned(self, count: int) -> "TrainingSet":
        return TrainingSet(*thin_with(self.sample, self.held_out, count))


class TrainingOptions(eqx.Module):
    optimizer: optax.GradientTransformation | None
    progress: Progress
    steps: int = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True, default=None)
    probes: int | None = eqx.field(static=True, default=None)
    early_stopping: bool = eqx.field(static=True, default=True)
    learns_centre: bool = eqx.field(static=True, default=True)

    def split(self, sample: Sample) -> TrainingSet:
        """Hold out 4 of 24 contiguous blocks, if training may stop early."""
        blocks = Folds(sample.size, min(sample.size, 24)).labels()
        return TrainingSet(sample, (blocks % 6 == 1) & self.early_stopping)


class Trainer(abc.ABC):
    """One way to improve a network. It starts at `parameters`, and takes `steps` in all.

    Attributes:
        gate: The factor on the control at the start. Unless it is 0, training must beat that start.
        checks: How often the errors are checked, however many steps there are.
    """

    parameters: Any
    gate: Float[Array, " m"]
    checks: int = 50
    optimizer: optax.GradientTransformationExtraArgs
    steps: int

    @abc.abstractmethod
    def step(self, index: Array, parameters: Any, state: Any) -> tuple[Any, Any]:
        """The next parameters, and the next state of the optimiser."""

    @abc.abstractmethod
    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        """Some rows, what the network should be there, and what it is."""

    @abc.abstractmethod
    def control(self, parameters: Any, gate: Array) -> Any:
        """The trained control, from the best parameters and the factor `gate` to scale it by."""


def lbfgs() -> optax.GradientTransformationExtraArgs:
    search = optax.scale_by_backtracking_linesearch(
        15, decrease_factor=0.4, increase_factor=100.0, store_grad=True
    )
    return optax.lbfgs(memory_size=20, linesearch=search)


def lbfgs_step(loss: Callable[[Array], Array], parameters: Array, state: Any) -> tuple[Array, Any]:
    value, gradient = optax.value_and_grad_from_state(loss)(parameters, state=state)
    extra = {"value": value, "grad": gradient, "value_fn": loss}
    update, state = lbfgs().update(gradient, state, parameters, **extra)
    return parameters + jnp.nan_to_num(jnp.asarray(update), posinf=0, neginf=0), state


def train_each(
    method: AbstractMethod, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
) -> LeftOut:
    """One small network leaves most of an accelerator idle. On a CPU, a batch gains nothing."""
    together = not computes_on_cpu()
    method = only_if_eager(method, False) if together else method
    return refit_each(method, sample, folds, key, whole, together)


class _State(NamedTuple):
    check: Array
    parameters: Any
    optimizer: Any
    best: Any
    least: Array
    last_good: Array
    history: Float[Array, "checks 2"]
    diverged: Array


def train(trainer: Trainer, schedule: TrainingOptions) -> tuple[Any, Report]:
    checks = trainer.checks

    def check(parameters: Any) -> tuple[Array, Array]:
        errors, gate = _judge(*trainer.predict(parameters))
        return errors, gate if schedule.early_stopping else jnp.ones_like(gate)

    def goes_on(state: _State) -> Array:
        patient = state.check - state.last_good < round(_PATIENCE * checks)
        return (state.check < checks) & patient & ~state.diverged

    def advance(state: _State) -> _State:
        first, last = (state.check + jnp.arange(2)) * trainer.steps // checks
        parameters, moments = jax.lax.fori_loop(
            first, last, lambda index, carry: trainer.step(index, *carry), state[1:3]
        )
        errors, gate = check(parameters)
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
        schedule.progress.report(last, trainer.steps, ~goes_on(state))
        return state

    parameters, gate, zero = trainer.parameters, trainer.gate, jnp.array(0)
    history = jnp.full((checks, 2), jnp.nan, gate.dtype)
    least = check(parameters)[0][1]
    least = jnp.where(jnp.isfinite(least) & gate.any(), least, jnp.inf)
    moments = trainer.optimizer.init(parameters)
    state = _State(zero, parameters, moments, (parameters, gate), least, zero, history, zero > 0)
    if trainer.steps:
        state = jax.lax.while_loop(goes_on, advance, state)
    steps = (jnp.arange(1, checks + 1) * trainer.steps // checks).astype(gate.dtype)
    curves = {"step": steps, "training": state.history[:, 0], "validation": state.history[:, 1]}
    alarm = Alarm(state.diverged, _DIVERGED, ConvergenceWarning)
    return trainer.control(*state.best), Report(alarms=(alarm,), history=curves)


def _judge(rows: TrainingSet, targets: Array, controls: Array) -> tuple[Float[Array, " 2"], Array]:
    """The variance left in training and held-out blocks, and the best multiple of the control."""
    weights = rows.sample.weights * jnp.stack([~rows.held_out, rows.held_out])
    weights = safe_divide(weights, weights.sum(1, keepdims=True))[..., None]

    def covariance(a: Array, b: Array) -> Array:
        return (weights * (a - (weights * a).sum(1, keepdims=True)) * b).sum(1)

    errors = covariance(targets - controls, targets - controls).mean(1)
    slope = safe_divide(covariance(controls, targets)[1], covariance(controls, controls)[1])
    return errors, jnp.clip(slope, 0, 1.05)
