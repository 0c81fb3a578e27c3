"""What the penalised fits share: standardised columns, and cross-validation over blocks."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Moments, Regression
from cvjax._data.folds import Folds, default_folds
from cvjax._data.report import Report
from cvjax._fits.base import CHEAPER, AbstractFit, Solution
from cvjax._fits.paths import Chosen
from cvjax._fits.problems import GramProblem, Problem, problem_of
from cvjax._runtime.alarms import Alarm, ConvergenceWarning
from cvjax._runtime.limits import SizeError, require_integer, require_memory, require_number

_NEGATIVE = "`penalty` must be a finite number that is not negative"
_UNCONVERGED = (
    "The penalised fit did not converge for integrand {integrand}. The estimate and its error bar "
    "are valid, but less precise than they could be. Raise `max_steps` or the `penalty`."
)


class AbstractPenalised(AbstractFit):
    penalty: eqx.AbstractVar[Any]
    folds: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_integer("folds", self.folds, 2)
        if self.penalty is not None:
            require_number("penalty", self.penalty)

    @abc.abstractmethod
    def _choose(self, problem: Problem, scale: Float[Array, "k 1"]) -> Chosen:
        """Solve every training set at the given penalty, or at the best one."""

    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        solution, _ = self.leave_folds_out(
            regression, default_folds(regression.sample, self.folds), key
        )
        return Solution(solution.coefficients[-1], solution.report)

    def leave_folds_out(
        self, regression: Regression, folds: Folds, key: PRNGKeyArray
    ) -> tuple[Solution, Array]:
        problem, sums = problem_of(regression, folds)
        return self._solution(
            problem, self._choose(problem, regression.sample.scale[:, None])
        ), sums

    def _from_moments(self, moments: Moments, scale: Float[Array, " k"]) -> Solution:
        problem = GramProblem(moments)
        return self._solution(problem, self._choose(problem, scale[:, None]))

    def _solution(self, problem: Problem, chosen: Chosen) -> Solution:
        stuck = ~chosen.converged[-1, :, 0]
        alarms = (
            Alarm(~(chosen.penalty >= 0).all(), f"{_NEGATIVE}."),
            Alarm(stuck.any(), _UNCONVERGED, ConvergenceWarning, {"integrand": jnp.argmax(stuck)}),
        )
        details = {"penalty": chosen.penalty[-1, :, 0], "active": (chosen.beta[-1] != 0).sum(-1)}
        return Solution(problem.coefficients(chosen.beta), Report(details, alarms=alarms))

    def check_size(self, draws: int, controls: int, integrands: int = 1) -> None:
        if self.penalty is None and self.folds > draws:
            raise SizeError(f"`folds` is {self.folds}, more than the {draws} draws.")
        matrices = 4 * (self.folds * controls if controls <= draws else draws)
        iterates = 12 * self.folds * integrands
        require_memory(controls * (matrices + iterates), f"A fit of {controls:,} controls", CHEAPER)
