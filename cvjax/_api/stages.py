"""The stages of answering a question. Each runs in NumPy or in JAX, by the type of its arrays.

check the draws -> the estimand's integrands -> the method -> the estimand's answers -> findings
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from cvjax._blocks.hierarchy import Hierarchy
from cvjax._checks.draws import DrawChecks, check_draws
from cvjax._checks.flaws import INVALIDATING
from cvjax._checks.integrands import IntegrandChecks, check_integrands
from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean
from cvjax._estimands.base import AbstractEstimand, Integrands, unchanged
from cvjax._inputs.curvature import ModelDerivatives, find_curvature
from cvjax._inputs.derivatives import Calculus
from cvjax._inputs.evaluate import Function
from cvjax._inputs.flatten import flatten, flatten_values
from cvjax._inputs.gather import Inputs
from cvjax._inputs.layout import Layout
from cvjax._inputs.oracles import hierarchy_of
from cvjax._inputs.source import Source
from cvjax._methods.base import AbstractMethod
from cvjax._methods.derivative import tangents
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit, Holdout
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response
from cvjax._results.finish import finish
from cvjax._runtime import route
from cvjax._runtime.alarms import Alarm, any_raised, raise_or_warn
from cvjax._runtime.arrays import constant, is_traced, namespace, to_host
from cvjax._runtime.compile import compiled, compiled_on_device
from cvjax._runtime.memo import Memo
from cvjax._runtime.traces import Program


class Plan(NamedTuple):
    """How to fit the controls, and what to do with an estimate that fails a check."""

    method: AbstractMethod
    split: AbstractSplit
    key: PRNGKeyArray
    response: Response


class Prepared(NamedTuple):
    """A question's integrands, the checks of the draws, and the errors for bad entries.

    Attributes:
        method: The plan's method as prepared for these integrands, or None if it needs no
            preparing.
    """

    integrands: Integrands
    checks: DrawChecks
    alarms: list[Alarm]
    method: AbstractMethod | None


class Question(NamedTuple):
    """An estimand, the fields of its `Quantities`, and whether the method has kinked controls."""

    estimand: AbstractEstimand
    values: PyTree
    kinds: Kinds
    name: str
    function: Callable[[PyTree], Any] | None
    kinks: bool


class CheckedDraws:
    """The flattened draws and the results of their checks, which questions can share.

    If `moving` lists coordinates, the controls hold all the others still. Stein's identity holds
    along the moving coordinates for each value of the others, and so also on average.
    """

    def __init__(
        self, inputs: Inputs, dtype: Any, moving: tuple[int, ...], memo: Memo | None = None
    ) -> None:
        sample, alarms = flatten(inputs, dtype)
        raise_or_warn(alarm for alarm in alarms if alarm.fatal)
        self.alarms, tested = [*inputs.alarms(), *alarms], moving or inputs.tested
        check = compiled(check_draws) if is_traced(sample) else check_draws
        self.checks = check(
            constant(sample), tested, inputs.controls, not inputs.disorder, inputs.superchains
        )
        if inputs.disorder:
            self.checks = self.checks._replace(
                copies=self.checks.copies * inputs.disorder.inflation
            )
        self.sample = _moving_only(sample, moving) if moving else sample
        self.memo, self._of_model = memo, Memo()

    def curvature(self, density: Callable[[], Program], layout: Layout) -> ModelDerivatives | None:
        """The model's derivatives at the draws, computed on first use and then kept."""
        return self._of_model.once(
            "curvature",
            lambda: find_curvature(route.placed(constant(self.sample)), density(), layout),
        )

    def hierarchy(self, source: Source, density: Function | None) -> Hierarchy | None:
        return self._of_model.once("hierarchy", lambda: hierarchy_of(self.sample, source, density))


def checked_draws(kept: CheckedDraws | None, inputs: Inputs) -> tuple[Any, ...]:
    draws = kept or CheckedDraws(inputs, inputs.dtype(), ())
    return draws.sample, draws.checks, draws.alarms, inputs.tested


def prepare(
    kept: CheckedDraws | None,
    moving: tuple[int, ...],
    density: Callable[[], Program] | None,
    method_for: Callable[..., AbstractMethod] | None,
    further_for: Callable[..., Sample | None] | None,
    given: tuple[Inputs, Question],
) -> Prepared:
    inputs, (estimand, values, kinds, name, function, kinks) = given
    draws, layout = kept or CheckedDraws(inputs, inputs.dtype(values), moving), inputs.draws.layout
    flat, alarm = flatten_values(values, inputs, name, estimand.allowed)
    raise_or_warn([alarm])
    curvature = density and functools.partial(draws.curvature, density, layout)
    calculus = Calculus(layout, function, curvature, kinks, draws.memo)
    integrands = estimand.integrands(draws.sample, flat, kinds, calculus)
    smooth, leading = integrands.smooth, integrands.leading or unchanged

    def with_model(sample: Sample) -> Sample:
        """Add what the default learns by calling the model: further points and derivatives."""
        if not smooth:
            return sample
        further = further_for and further_for(sample, smooth)
        return calculus.with_derivatives(sample._replace(further=further), leading)

    method = method_for and method_for(integrands, with_model)
    sample, kinds, state, *_ = integrands
    if method is None or method.traits.derivatives:
        sample = with_model(sample)
    integrands = Integrands(sample, kinds, state)
    return Prepared(integrands, draws.checks, [*draws.alarms, alarm], method)


def solve(
    prepared: Prepared, plan: Plan, estimand: AbstractEstimand
) -> tuple[Estimate, list[Alarm]]:
    (live, kinds, state, *_), checks, alarms, method = prepared
    sample, plan = constant((live, plan._replace(method=method or plan.method)))
    found = check_integrands(sample, kinds, checks)
    split = _split if is_ours(plan.split) else compiled(_users_split)
    # A user's kernel or network may close over the parameters too.
    controlled, report = constant(split(plan, sample))
    small = controlled, report, sample.centre, sample.scale, state, checks, alarms
    controlled, report, centre, scale, state, checks, alarms = to_host(small)
    if controlled.tail_k is None:
        controlled = dataclasses.replace(controlled, tail_k=found.plain.tail_k)
    if is_traced(live):
        controlled, found = _with_derivatives(controlled, found, live, plan, alarms)
    integrands = Integrands(sample._replace(centre=centre, scale=scale), kinds, state)
    answers = estimand.answers(integrands, controlled, found.plain)
    rest = (checks.z_scores, checks.threshold), plan.response, sample.weights.dtype
    return finish(answers, found, report, alarms, *rest)


def _with_derivatives(
    controlled: Mean, found: IntegrandChecks, sample: Sample, plan: Plan, alarms: list[Alarm]
) -> tuple[Mean, IntegrandChecks]:
    """Give the controlled and the plain means their derivatives, for `jax.grad`.

    After a failed check both get the plain derivative, since a derivative has no error bar to
    widen.
    """
    ours, plain = tangents(plan.method, sample)
    if plan.response is not Response.IGNORE:
        failed = any_raised(x for x in (*alarms, *found.alarms) if x.finding in INVALIDATING)
        ours = namespace(ours).where(failed, plain, ours)

    def plus(mean: Mean, zeros: Any) -> Mean:
        return dataclasses.replace(mean, value=mean.value + zeros)

    return plus(controlled, ours), found._replace(plain=plus(found.plain, plain))


def is_ours(split: AbstractSplit) -> bool:
    return type(split) in (CrossFit, Combined, Holdout)


def _split(plan: Plan, sample: Sample) -> tuple[Mean, Any]:
    return plan.split.run(plan.method, sample, plan.key)


def _users_split(plan: Plan, sample: Sample) -> tuple[Mean, Any]:
    """Run a user's split, which is written in JAX and so is compiled whole.

    The residuals' batch sums are dropped, since the split may change a mean without updating them.
    """
    mean, report = _split(plan, sample)
    return dataclasses.replace(mean, residuals=None), report


@compiled_on_device
def _moving_only(sample: Sample, coordinates: tuple[int, ...]) -> Sample:
    moves = np.isin(np.arange(sample.dimension), coordinates)
    return sample._replace(shifted=sample.shifted * moves, scores=sample.scores * moves)
