"""What a method must provide."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Basis
from cvjax._data.folds import DEFAULT_FOLDS, Folds, batch_sums
from cvjax._data.report import Report, last_of
from cvjax._data.sample import Sample, reweight


class Trained(eqx.Module):
    """A fitted control variate, as `AbstractMethod.train` returns it.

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
    """Sums of the controls from fits that each leave out a fold, from `leave_folds_out`.

    Below, c_b is the control fitted without fold b.

    Attributes:
        held_out: For each batch of each fold b, the weighted sum of c_b. See `Folds.batch_sums`.
        training_means: For each fold b, the weighted mean of c_b over the other folds.
        whole: The weighted mean of the control that was fitted to every fold, if it was asked for.
        report: What the fit to every fold chose, and the alarms of all the fits.
    """

    held_out: Float[Array, "folds batches k"]
    training_means: Float[Array, "folds k"]
    whole: Float[Array, " k"]
    report: Report = eqx.field(default_factory=Report)


@dataclasses.dataclass(frozen=True)
class Traits:
    """How cvjax should run a method.

    Attributes:
        name: The method's name in results.
        folds: How many stretches of consecutive draws to leave out in turn. Lower it if each fit is
            slow.
        cross_fits: Whether the default split is `CrossFit`, as suits a flexible method, and not
            `Combined`.
        compiles_itself: Whether an eager call on a CPU should give the method concrete JAX arrays,
            so that it can run compiled programs of its own. It must still work when traced.
        derivatives: Whether to fill in `Sample.derivatives`, where the model has them.
        thresholds: Whether quantiles and probabilities should fill in `Sample.thresholds`.
        periodic: Whether it accepts draws that have a `period`. See `Sample.angles`.
    """

    name: str
    folds: int = DEFAULT_FOLDS
    cross_fits: bool = False
    _: dataclasses.KW_ONLY
    compiles_itself: bool = False
    derivatives: bool = False
    thresholds: bool = False
    periodic: bool = False


class AbstractMethod(eqx.Module):
    """The base class of methods. A method fits a function with mean zero to each integrand.

    A subclass needs only `train`. The other members have defaults.
    """

    @abc.abstractmethod
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        """Return a control that tracks `sample.values` on the rows whose weight is positive."""

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        """The flat coordinates whose scores are read: all of them, unless overridden."""
        return tuple(range(dimension))

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        """Fit without each fold in turn and, if `whole`, with all of them.

        The default calls `train` for each. Override it where the fits can share their work.
        """
        return refit_each(self, sample, folds, key, whole)

    def check_size(self, draws: int, dimension: int) -> None:
        """Raise a `ValueError` for a size that cannot work, before anything is allocated."""

    def _check_shapes(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        """Raise a `ValueError` if the method would misread a draw with leaves of these `shapes`."""

    def _linear_basis(self, sample: Sample) -> Basis | None:
        """The controls that the method combines, or None unless all integrands share them."""
        return None

    @property
    def traits(self) -> Traits:
        """The method's name and its defaults."""
        return Traits(type(self).__name__)


def refit_each(
    method: AbstractMethod,
    sample: Sample,
    folds: Folds,
    key: PRNGKeyArray,
    whole: bool,
    together: bool = False,
) -> LeftOut:
    """Call `train` without each fold: in turn, or `together` as one batched program."""
    labels = folds.labels()

    def refit(fold: Array) -> tuple[Array, Array, Report]:
        training = reweight(sample, labels != fold)
        trained = method.train(training, key)
        control = trained.control(sample)
        sums = batch_sums(control, sample, folds)[jnp.minimum(fold, folds.count - 1)]
        return sums, training.weights @ control, trained.report

    fits = jnp.arange(folds.count + whole)
    sums, means, reports = jax.vmap(refit)(fits) if together else jax.lax.map(refit, fits)
    return LeftOut(sums[: folds.count], means[: folds.count], means[-1], last_of(reports))
