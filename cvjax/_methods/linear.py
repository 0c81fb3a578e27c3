"""Methods whose control is a linear combination of a basis."""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Basis, LinearControl, Regression
from cvjax._data.folds import Folds, fold_weights, means_without
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._fits.base import AbstractFit, Solution
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.running import takes_numpy
from cvjax._runtime.arrays import fetched, on_host, widest, with_dtype
from cvjax._runtime.compile import compiled_on_device


class AbstractLinearMethod(AbstractMethod):
    fit: eqx.AbstractVar[AbstractFit]

    @abc.abstractmethod
    def _basis(self, sample: Sample) -> Basis: ...

    def _details(self, sample: Sample) -> dict[str, Array]:
        return {}

    @takes_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        with self._regression(sample, sample.size) as regression:
            solution = self.fit.solve(regression, key)
        control = LinearControl(regression.basis, solution.coefficients)
        return Trained(with_dtype(control, sample.weights.dtype), self._report(sample, solution))

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        with self._regression(sample, sample.size - (0 if whole else folds.length)) as regression:
            solution, sums = self.fit.leave_folds_out(regression, folds, key)
            weights = fetched(_fold_weights(regression.sample, folds))
            solution = dataclasses.replace(solution, report=self._report(sample, solution))
            return apply_fits(solution, sums, weights)

    def _linear_basis(self, sample: Sample) -> Basis:
        return self._basis(sample)

    def _report(self, sample: Sample, solution: Solution) -> Report:
        return Report(self._details(sample)) | solution.report

    @contextlib.contextmanager
    def _regression(self, sample: Sample, training_draws: int) -> Iterator[Regression]:
        with on_host():
            sample = with_dtype(sample, widest(sample.weights))
            regression = Regression(_basis_of(self, sample), sample)
            self.fit.check_size(training_draws, regression.size, sample.integrands)
            yield regression


@compiled_on_device
def _basis_of(method: AbstractLinearMethod, sample: Sample) -> Basis:
    return method._basis(sample)


_fold_weights = compiled_on_device(fold_weights)


def apply_fits(
    solution: Solution, sums: Float[Array, "folds batches p"], weights: Float[Array, " folds"]
) -> LeftOut:
    """A `LeftOut`, from the coefficients of every fit and the controls' batch `sums`."""
    fits, whole = solution.coefficients[:-1], solution.coefficients[-1]
    training_means = (means_without(sums.sum(1), weights)[:, None] @ fits)[:, 0]
    means = sums.sum((0, 1)) if solution._means is None else solution._means
    return LeftOut(sums @ fits, training_means, means @ whole, solution.report)


def linear_traits(name: str, fit: AbstractFit) -> Traits:
    # Only least squares is written for NumPy too, and a subclass of it may not be.
    return Traits(name, fit.traits.folds, compiles_itself=type(fit) is LeastSquares)
