"""Methods whose control is a linear combination of a basis."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Basis, LinearControl, Regression
from cvjax._data.folds import Folds, fold_weights, means_without
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._fits.base import AbstractFit, Solution
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits


class AbstractLinearMethod(AbstractMethod):
    fit: eqx.AbstractVar[AbstractFit]

    @abc.abstractmethod
    def _basis(self, sample: Sample) -> Basis: ...

    def _details(self, sample: Sample) -> dict[str, Array]:
        return {}

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        regression = self._regression(sample, sample.size)
        solution = self.fit.solve(regression, key)
        report = Report(self._details(sample)) | solution.report
        return Trained(LinearControl(regression.basis, solution.coefficients), report)

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        regression = self._regression(sample, sample.size - (0 if whole else folds.length))
        solution, sums = self.fit.leave_folds_out(regression, folds, key)
        report = Report(self._details(sample)) | solution.report
        return apply_fits(
            Solution(solution.coefficients, report), sums, fold_weights(sample, folds)
        )

    def _regression(self, sample: Sample, training_draws: int) -> Regression:
        regression = Regression(self._basis(sample), sample)
        self.fit.check_size(training_draws, regression.size, sample.integrands)
        return regression


def apply_fits(
    solution: Solution, sums: Float[Array, "folds batches p"], weights: Float[Array, " folds"]
) -> LeftOut:
    """From the coefficients without each fold and with all, and the controls' batch sums."""
    fits, whole = solution.coefficients[:-1], solution.coefficients[-1]
    training_means = jnp.einsum("bp,bpk->bk", means_without(sums.sum(1), weights), fits)
    return LeftOut(sums @ fits, training_means, sums.sum((0, 1)) @ whole, solution.report)


def linear_traits(name: str, fit: AbstractFit) -> Traits:
    return Traits(
        name, fit.traits.folds, iterates=fit.traits.iterates, pads=type(fit) is LeastSquares
    )
