"""What a family of control variates must provide."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._folds import Folds, batch_sums
from .._report import Report, last_of
from .._sample import Sample, reweight


class Trained(eqx.Module):
    """A fitted control variate.

    Attributes:
        control: A module that maps a `Sample` to an array shaped like its `values`, whose
            expectation is zero. It may read the draws and scores, and not the values.
    """

    control: Callable[[Sample], Float[Array, "n k"]]
    report: Report = eqx.field(default_factory=Report)


class SummedControl(eqx.Module):
    parts: tuple[Callable[[Sample], Float[Array, "n k"]], ...]

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        return sum((part(sample) for part in self.parts), jnp.zeros_like(sample.raw_values))


class LeftOut(eqx.Module):
    """The outcome of leaving out each fold in turn.

    Attributes:
        held_out: For each batch, the weighted sum of the control that was fitted without its fold.
        held_in: The mean of each such control over the folds that fitted it.
        whole: The mean of the control that was fitted to every fold, if it was asked for.
        disagreement: For a blend, the variance between its members' estimates.
    """

    held_out: Float[Array, "folds batches k"]
    held_in: Float[Array, "folds k"]
    whole: Float[Array, " k"]
    report: Report
    disagreement: Float[Array, " k"] | None = None


class AbstractMethod(eqx.Module):
    """A family of functions with mean zero. A subclass needs only `train`."""

    @abc.abstractmethod
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        """Fit a control that tracks `sample.values` on the rows that have weight."""

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        """The flat coordinates whose scores are read: all of them, unless overridden."""
        return tuple(range(dimension))

    def _leave_out(self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool) -> LeftOut:
        """Refit without each fold. Methods that have a shortcut override this."""
        labels = folds.labels()

        def refit(fold: Array) -> tuple[Array, Array, Report]:
            training = reweight(sample, labels != fold)
            trained = self.train(training, key)
            control = trained.control(sample)
            sums = batch_sums(control, sample, folds)[jnp.minimum(fold, folds.count - 1)]
            return sums, training.weights @ control, trained.report

        sums, means, reports = jax.lax.map(refit, jnp.arange(folds.count + whole))
        return LeftOut(sums[: folds.count], means[: folds.count], means[-1], last_of(reports))

    def _check(self, draws: int, dimension: int) -> None:
        """Refuse a size that cannot work, before anything is allocated."""

    @property
    def _error_folds(self) -> int:
        """How many blocks to leave out for the error bar of a `Combined` estimate."""
        return 16

    @property
    def _cross_fits(self) -> bool:
        """Whether the default split is `CrossFit`, and not `Combined`."""
        return False

    @property
    def _iterates(self) -> bool:
        """Whether long loops make even a small problem worth optimising code for."""
        return False

    @property
    def _name(self) -> str:
        return type(self).__name__
