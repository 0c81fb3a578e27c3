"""What a way of finding linear coefficients must provide."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._folds import Folds
from .._limits import require_memory
from .._regression import Regression
from .._report import Report, last_of
from .._sample import reweight

CHEAPER = "A lower `order`, or a `subset` of the coordinates, has fewer controls."


class Solution(eqx.Module):
    """Coefficients for each control and integrand."""

    coefficients: Float[Array, "*fits p k"]
    report: Report = eqx.field(default_factory=Report)


class AbstractFit(eqx.Module):
    """How the coefficients of linear controls are found. A subclass needs only `solve`."""

    @abc.abstractmethod
    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        """Fit to the rows that have weight."""

    def _leave_out(
        self, regression: Regression, folds: Folds, key: PRNGKeyArray
    ) -> tuple[Solution, Float[Array, "folds batches p"]]:
        """Coefficients without each fold in turn and, last, with all; and the controls' sums."""
        labels = folds.labels()

        def without(fold: Array) -> Solution:
            sample = reweight(regression.sample, labels != fold)
            return self.solve(Regression(regression.basis, sample), key)

        solutions = jax.lax.map(without, jnp.arange(folds.count + 1))
        return Solution(solutions.coefficients, last_of(solutions.report)), regression.batch_sums(
            folds
        )

    def _check(self, draws: int, controls: int, integrands: int = 1) -> None:
        """Refuse a size that cannot work."""
        require_memory(2 * draws * controls, f"A design of {controls:,} controls", CHEAPER)

    @property
    def _error_folds(self) -> int:
        """How many blocks to leave out for the error bar of a `Combined` estimate."""
        return 16

    @property
    def _basis(self) -> str:
        """The polynomials that suit this fit."""
        return "whitened"

    @property
    def _iterates(self) -> bool:
        return False

    def _most_controls(self, draws: int) -> int:
        """How many controls an automatic choice of order may try."""
        return min(draws - 2, 1000)
