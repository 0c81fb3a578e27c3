"""Ridge regression."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cvjax._data.folds import sums_without
from cvjax._fits.base import FitTraits
from cvjax._fits.paths import Chosen
from cvjax._fits.penalised import AbstractPenalised
from cvjax._fits.problems import DenseProblem, Problem
from cvjax._numerics.lapack import eigh, qr
from cvjax._numerics.linalg import epsilon, safe_divide


class Ridge(AbstractPenalised):
    """Minimise `RSS / 2n + penalty * |beta|^2 / 2` on standardised columns (South et al., 2023).

    Pick it when many controls each matter a little. It is solved directly.

    Attributes:
        penalty: The penalty's weight. None chooses one for each integrand by cross-validation.
        folds: The number of contiguous blocks of draws, for cross-validation and the error bar.
    """

    penalty: Any = None
    folds: int = eqx.field(static=True, default=10, kw_only=True)

    def _choose(self, problem: Problem, scale: Array) -> Chosen:
        rows = None
        if isinstance(problem, DenseProblem):
            # The solution lies in the span of the design's rows, which are fewer than its columns.
            rows, triangle = qr(problem.design.T)
            reduced = triangle.T, problem.cross @ rows
            problem = eqx.tree_at(lambda p: (p.design, p.cross), problem, reduced)
        fits, _, size = problem.cross.shape
        spectrum, vectors = jax.lax.map(
            lambda fit: eigh(problem.block(fit, jnp.arange(size))), jnp.arange(fits)
        )
        resolved = (spectrum > 4 * epsilon(spectrum) * spectrum[:, -1:])[:, None]
        rotated = problem.cross @ vectors * resolved

        def solution(penalty: Array) -> Array:
            return safe_divide(rotated, spectrum[:, None] + penalty) @ vectors.mT

        if self.penalty is None:
            grid = jnp.asarray(10 ** np.arange(4, np.log10(epsilon(scale)), -0.25), scale.dtype)
            errors = jax.lax.map(lambda x: sums_without(problem.errors(solution(x))), grid)
            penalty = grid[jnp.argmin(errors, 0)][..., None]
        else:
            penalty = jnp.full_like(rotated[..., :1], self.penalty)
        beta = solution(penalty)
        return Chosen(
            beta if rows is None else beta @ rows.T, penalty, jnp.ones_like(penalty, bool)
        )

    @property
    def traits(self) -> FitTraits:
        # On orthogonal terms, a ridge spreads its weight over every degree alike and gains little.
        return FitTraits(self.folds, basis="monomial", penalised=True)
