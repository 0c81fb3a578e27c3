"""Fits with an L1 penalty, which drop controls."""

import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from cvjax._fits.base import FitTraits
from cvjax._fits.paths import Chosen, RegularisationPath, at_penalty, cross_validated
from cvjax._fits.penalised import AbstractPenalised
from cvjax._fits.problems import Problem
from cvjax._runtime.limits import require_integer


class AbstractElasticNet(AbstractPenalised):
    max_steps: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_integer("max_steps", self.max_steps, 1)

    @property
    def _l1_ratio(self) -> float:
        return 1.0

    def _choose(self, problem: Problem, scale: Array) -> Chosen:
        path = RegularisationPath(problem, scale, self._l1_ratio, self.max_steps)
        if self.penalty is None:
            return cross_validated(path)
        return at_penalty(path, jnp.asarray(self.penalty))

    @property
    def traits(self) -> FitTraits:
        # A given penalty acts on monomials, as in the papers. Cross-validation is better
        # conditioned on centred terms.
        basis = "modal" if self.penalty is None else "monomial"
        return FitTraits(self.folds, basis=basis, penalised=True)


class Lasso(AbstractElasticNet):
    """Minimise `RSS / 2n + penalty * |beta|_1` on standardised columns (South et al., 2023).

    Pick it when there are more controls than draws, and few of them matter.

    Attributes:
        penalty: The penalty's weight. None chooses one for each integrand by cross-validation.
        folds: The number of contiguous blocks of draws, for cross-validation and the error bar.
        max_steps: The most iterations at one penalty.
    """

    penalty: Any = None
    folds: int = eqx.field(static=True, default=10, kw_only=True)
    max_steps: int = eqx.field(static=True, default=20_000, kw_only=True)


class ElasticNet(AbstractElasticNet):
    """The elastic net (Zou and Hastie, 2005). On standardised columns, it minimises

        RSS / 2n + penalty * (l1_ratio * |beta|_1 + (1 - l1_ratio) * |beta|^2 / 2).

    Pick it over `Lasso`, whose other arguments it takes, when the controls that matter come in
    correlated groups.
    """

    l1_ratio: float = eqx.field(static=True, default=0.5)
    penalty: Any = None
    folds: int = eqx.field(static=True, default=10, kw_only=True)
    max_steps: int = eqx.field(static=True, default=20_000, kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.l1_ratio, numbers.Real) and 0 <= float(self.l1_ratio) <= 1):
            raise ValueError(f"`l1_ratio` must lie in [0, 1], not {self.l1_ratio!r}.")

    @property
    def _l1_ratio(self) -> float:
        return float(self.l1_ratio)
