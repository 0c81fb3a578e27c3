"""Selection by the LASSO, followed by least squares."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cvjax._bases.regression import Regression
from cvjax._data.folds import Folds, thin
from cvjax._fits.base import Solution
from cvjax._fits.elastic_net import AbstractElasticNet
from cvjax._fits.paths import RegularisationPath, with_active_between
from cvjax._fits.problems import Problem, problem_of
from cvjax._numerics.linalg import solve_semidefinite
from cvjax._runtime.limits import require_integer


class LassoThenLeastSquares(AbstractElasticNet):
    """Select controls with the LASSO, then refit them by least squares (Leluc et al., 2021).

    With A the controls whose `Lasso` coefficient is not zero,

        beta[A] = inv(cov(u[A], u[A])) cov(u[A], f).

    Pick it over `Lasso` when a few controls fit almost exactly, since it does not shrink them.

    Attributes:
        subsample: Select on only this many draws, evenly spaced, and refit on all (LSLASSOX).
        search: Choose a penalty that keeps between 3 sqrt(n) and 12 sqrt(n) controls, or as many
            as there are, in place of cross-validation.
        penalty, folds, max_steps: As for `Lasso`.
    """

    subsample: int | None = eqx.field(static=True, default=None)
    search: bool = eqx.field(static=True, default=False, kw_only=True)
    penalty: Any = eqx.field(default=None, kw_only=True)
    folds: int = eqx.field(static=True, default=10, kw_only=True)
    max_steps: int = eqx.field(static=True, default=20_000, kw_only=True)

    def __check_init__(self) -> None:
        if self.subsample is not None:
            require_integer("subsample", self.subsample, self.folds)
        if self.search and self.penalty is not None:
            raise ValueError("Give either a `penalty` or `search=True`, not both.")

    def leave_folds_out(
        self, regression: Regression, folds: Folds, key: PRNGKeyArray
    ) -> tuple[Solution, Array]:
        sample, controls = regression.sample, regression.size
        rows = min(self.subsample or sample.size, sample.size)
        # The LASSO keeps fewer controls than it has draws.
        most = max(1, min(controls, rows - Folds(rows, folds.count).length - 2))
        if self.search:
            most = min(most, math.floor(12 * math.sqrt(sample.size)))
        refits = (folds.count + 1) * sample.integrands
        problem, sums = problem_of(
            regression, folds, rows < sample.size and controls**2 > refits * most**2
        )
        selection = problem
        if rows < sample.size:
            few = thin(sample, rows)
            selection, _ = problem_of(Regression(regression.basis, few), Folds(rows, folds.count))

        scale, fewest = sample.scale[:, None], math.floor(3 * math.sqrt(sample.size))
        path = RegularisationPath(selection, scale, 1.0, self.max_steps)
        if not self.search:
            chosen = self._choose(selection, scale)
        elif controls <= min(fewest, most):
            everything = path.blank()
            chosen = everything._replace(beta=everything.beta + 1, penalty=0 * everything.penalty)
        else:
            chosen = with_active_between(path, fewest if fewest < most else most // 2, most)
        return self._solution(
            problem, chosen._replace(beta=_refit(problem, chosen.beta, most))
        ), sums


def _refit(problem: Problem, beta: Array, most: int) -> Array:
    """Least squares on the non-zero coefficients, or on the `most` largest of them."""
    fits, integrands, _ = beta.shape

    def one(index: Array) -> Array:
        fit, integrand = jnp.divmod(index, integrands)
        sizes, columns = jax.lax.top_k(jnp.abs(beta[fit, integrand]), most)
        kept = sizes > 0
        gram = problem.block(fit, columns) * (kept & kept[:, None])
        solution = solve_semidefinite(gram, problem.cross[fit, integrand, columns, None])
        return jnp.zeros_like(beta[0, 0]).at[columns].set(solution[:, 0])

    return jax.lax.map(one, jnp.arange(fits * integrands)).reshape(beta.shape)
