"""What a way to train a network must provide. `training.py` has the loop that drives it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cvjax._data.folds import Folds, thin_with
from cvjax._data.sample import Sample, reweight
from cvjax._methods.base import Trained
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.progress import Progress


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

    def split(self, sample: Sample) -> TrainingSet:
        """Hold out 4 of 24 contiguous blocks, if training may stop early."""
        blocks = Folds(sample.size, min(sample.size, 24)).labels()
        return TrainingSet(sample, (blocks % 6 == 1) & self.early_stopping)


class Trainer(eqx.Module):
    """The draws and the loss. It holds nothing random, so it can resume any `TrainingState`.

    Attributes:
        checks: How many times in a full run the errors are checked, whatever the number of steps.
    """

    schedule: TrainingOptions
    checks: ClassVar[int] = 50

    @property
    def steps(self) -> int:
        return self.schedule.steps

    @property
    @abc.abstractmethod
    def gate(self) -> Float[Array, " m"]:
        """The factor on the control at the start. Unless it is 0, training must beat that start."""

    @abc.abstractmethod
    def initial(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        """The first parameters, and the first state of the optimiser."""

    @abc.abstractmethod
    def update(
        self, index: Array, key: PRNGKeyArray, parameters: Any, state: Any
    ) -> tuple[Any, Any, Float[Array, ""]]:
        """The next parameters, the next state of the optimiser, and the loss before the step."""

    @abc.abstractmethod
    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        """Some rows, the targets there, and the network's controls there."""

    @abc.abstractmethod
    def trained(self, parameters: Any, gate: Array) -> Trained:
        """The control, from the best parameters and the factor `gate` to scale it by."""

    @abc.abstractmethod
    def alarms(self, parameters: Any | None = None) -> list[Alarm]:
        """Alarms for an invalid control, with these `parameters` or, if None, before training."""


def lbfgs() -> optax.GradientTransformationExtraArgs:
    search = optax.scale_by_backtracking_linesearch(
        15, decrease_factor=0.4, increase_factor=100.0, store_grad=True
    )
    return optax.lbfgs(memory_size=20, linesearch=search)


def lbfgs_update(
    loss: Callable[[Array], Array], parameters: Array, state: Any
) -> tuple[Array, Any, Float[Array, ""]]:
    value, gradient = optax.value_and_grad_from_state(loss)(parameters, state=state)
    extra = {"value": value, "grad": gradient, "value_fn": loss}
    change, state = lbfgs().update(gradient, state, parameters, **extra)
    change = jnp.nan_to_num(jnp.asarray(change), posinf=0, neginf=0)
    return parameters + change, state, jnp.asarray(value)
