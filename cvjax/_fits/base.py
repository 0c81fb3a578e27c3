"""What a way of finding linear coefficients must provide."""

import abc
import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Regression
from cvjax._data.folds import DEFAULT_FOLDS, Folds
from cvjax._data.report import Report, last_of
from cvjax._data.sample import reweight
from cvjax._runtime.limits import require_memory

CHEAPER = "A lower `order`, or a `subset` of the coordinates, has fewer controls."


class Solution(eqx.Module):
    """What a fit returns: a coefficient for each control and integrand, and a `Report`."""

    coefficients: Float[Array, "*fits p k"]
    report: Report = eqx.field(default_factory=Report)
    # The controls' means over all the draws, if the fit has them apart from its batch sums.
    _means: Float[Array, " p"] | None = eqx.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True)
class FitTraits:
    """How cvjax should run a fit.

    Attributes:
        folds: How many stretches of consecutive draws to leave out in turn.
        basis: The `basis` that `Polynomial` uses with this fit by default.
        penalised: Whether it can fit more controls than there are draws.
    """

    folds: int = DEFAULT_FOLDS
    _: dataclasses.KW_ONLY
    basis: Literal["whitened", "standardised", "modal", "monomial"] = "whitened"
    penalised: bool = False


class AbstractFit(eqx.Module):
    """How the coefficients of linear controls are found. A subclass needs only `solve`."""

    @abc.abstractmethod
    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        """Return the coefficients, fitted to the rows whose weight is positive."""

    def leave_folds_out(
        self, regression: Regression, folds: Folds, key: PRNGKeyArray
    ) -> tuple[Solution, Float[Array, "folds batches p"]]:
        """Return the coefficients of every fit, and the controls' batch sums.

        There is a fit without each fold in turn, and a last fit to all the folds.

        The default calls `solve` for each. Override it where the fits can share their work.
        """
        labels = folds.labels()

        def without(fold: Array) -> Solution:
            sample = reweight(regression.sample, labels != fold)
            return self.solve(Regression(regression.basis, sample), key)

        solutions = jax.lax.map(without, jnp.arange(folds.count + 1))
        return Solution(solutions.coefficients, last_of(solutions.report)), regression.batch_sums(
            folds
        )

    def check_size(self, draws: int, controls: int, integrands: int = 1) -> None:
        """Raise a `ValueError` for a size that cannot work, before anything is allocated."""
        require_memory(2 * draws * controls, f"A design of {controls:,} controls", CHEAPER)

    @property
    def traits(self) -> FitTraits:
        """The settings with which cvjax runs this fit."""
        return FitTraits()
