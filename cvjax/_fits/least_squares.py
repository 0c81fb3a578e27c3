"""Ordinary least squares."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Moments, Regression, moments_of
from cvjax._data.folds import Folds, default_folds, sweep
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._fits.base import CHEAPER, AbstractFit, Solution
from cvjax._numerics.distinct import count_distinct
from cvjax._numerics.linalg import (
    epsilon,
    safe_divide,
    safe_sqrt,
    semidefinite_solver,
    solve_semidefinite,
)
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.arrays import CACHED, cond, fetched, is_traced, namespace, repeat
from cvjax._runtime.compile import compiled_on_device
from cvjax._runtime.limits import SizeError, require_memory

_TOO_FEW = (
    "`method` has {coefficients:,} coefficients, and least squares cannot find them from "
    "{draws:,} distinct `draws`. Use `fit=cvjax.Lasso()` or `fit=cvjax.Ridge()`. " + CHEAPER
)


def too_few_distinct(draws: Array, coefficients: Array | int) -> Alarm:
    facts = {"draws": draws, "coefficients": namespace(draws).asarray(coefficients)}
    return Alarm(draws < coefficients, _TOO_FEW, facts=facts)


class LeastSquares(AbstractFit):
    """Ordinary least squares (Mira et al., 2013). With u the controls,

        beta = inv(cov(u, u)) cov(u, f).

    Pick it when there are several times more draws than controls. It is exact when the integrand is
    a constant plus a combination of the controls. Collinear controls are fine.

    Attributes:
        intercept: Whether to fit the constant too. If not, the integrand minus its plain mean is
            regressed on the controls, which gains less but is steadier with few draws.
    """

    intercept: bool = eqx.field(static=True, default=True)

    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        moments = fetched(_summarise(regression, default_folds(regression.sample))).moments.total()
        return self._solve_carefully(regression, moments)

    def leave_folds_out(
        self, regression: Regression, folds: Folds, key: PRNGKeyArray
    ) -> tuple[Solution, Array]:
        summary = fetched(_summarise(regression, folds))
        fits = summary.moments.map_training_sets(self._solve_moments, whole=False)
        # XLA drops the loop over fits if only the estimate is used. If the design fits in the
        # cache, summing it again costs next to nothing, and lets XLA drop `_summarise` too.
        sample = regression.sample
        if is_traced(regression) and sample.size * regression.size <= CACHED:
            total = moments_of(regression.basis(sample), sample.values, sample.weights)
        else:
            total = summary.moments.total()
        whole = self._solve_carefully(regression, total)
        fits = namespace(fits).concatenate([fits, whole.coefficients[None]])
        return Solution(fits, whole.report, total.means[0]), summary.batch_sums

    def _solve_moments(self, moments: Moments) -> Float[Array, "p k"]:
        return solve_semidefinite(*moments.covariances(self.intercept))

    def _solve_carefully(self, regression: Regression, moments: Moments) -> Solution:
        """Solve the normal equations. If they are ill-conditioned, refine the solution.

        Only then are the distinct draws counted, to raise an alarm if they are too few.
        """
        xp, (control_means, value_means) = namespace(moments), moments.means
        unknowns = xp.asarray(regression.size + self.intercept, np.int32)
        gram, cross = moments.covariances(self.intercept)
        solve, pivot = semidefinite_solver(gram)
        coefficients = solve(cross)

        def refine(coefficients: Array) -> Array:
            """Regress the residuals again, which wins back the digits that the Gram matrix cost."""
            sums = _gradient(regression, control_means * self.intercept, value_means, coefficients)
            return coefficients + solve(safe_divide(fetched(sums), moments.weight))

        def look_closer() -> tuple[Array, Array]:
            return repeat(2, refine, coefficients), fetched(_distinct_draws(regression.sample))

        # The coefficients err by about eps / pivot. In float32, allow up to 1% of the residual sd.
        squares = safe_divide(moments.squares, moments.weight)
        left = safe_sqrt(squares - value_means**2 - (coefficients * cross).sum(0) - 1e-5)
        allowed = 0.01 * left.min() if pivot.dtype == np.float32 else 1e-13
        doubtful = epsilon(pivot) > allowed * pivot
        refined, distinct = cond(doubtful, look_closer, lambda: (coefficients, unknowns))
        return Solution(refined, Report(alarms=(too_few_distinct(distinct, unknowns),)))

    def check_size(self, draws: int, controls: int, integrands: int = 1) -> None:
        coefficients = controls + self.intercept
        if coefficients > draws:
            raise SizeError(_TOO_FEW.format(coefficients=coefficients, draws=draws))
        require_memory(64 * controls**2, f"Least squares on {controls:,} controls", CHEAPER)


_summarise = compiled_on_device(Regression.summarise)


@compiled_on_device
def _gradient(
    regression: Regression, control_means: Array, value_means: Array, coefficients: Array
) -> Array:
    def of(rows: Sample) -> tuple[Array, None]:
        controls = regression.basis(rows) - control_means[:, None]
        residuals = rows.values - value_means - controls.T @ coefficients
        return controls @ (residuals * rows.weights[:, None]), None

    return sweep(of, regression.sample, default_folds(regression.sample), regression.size)[0].sum(0)


@compiled_on_device
def _distinct_draws(sample: Sample) -> Array:
    rows = namespace(sample).concatenate([sample.shifted, *sample.extras], 1)
    return count_distinct(rows, sample.weights > 0)
