"""What the ways in share: read the inputs, check them, run a method, and say what happened."""

import dataclasses
import importlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from cvjax._bases.given import PerDraw, bind
from cvjax._checks.flaws import marks
from cvjax._checks.survey import Kinds, Survey, survey
from cvjax._checks.tails import rare_events
from cvjax._data.report import Report
from cvjax._data.sample import Sample, placed
from cvjax._error_bars.batches import Mean
from cvjax._inputs.columns import by_column_if_needed
from cvjax._inputs.derivatives import differentiated, with_derivatives
from cvjax._inputs.digits import far_unit, is_narrowed
from cvjax._inputs.draws import read_draws, require_same_columns
from cvjax._inputs.evaluate import Function
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs, gather
from cvjax._inputs.layout import Layout
from cvjax._inputs.unseen import with_unseen_steps
from cvjax._methods.auto import Auto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.plain import Plain
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit, Holdout
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import DECISIVE, Response, outcome
from cvjax._results.finish import Units, finish
from cvjax._results.table import entries
from cvjax._runtime.alarms import Alarm, Names, raise_or_warn
from cvjax._runtime.arrays import is_traced, namespace, on_host, to_device
from cvjax._runtime.compile import compiled, compiled_on_device
from cvjax._runtime.limits import require_instance
from cvjax._runtime.progress import only_if_eager
from cvjax._runtime.sharding import explicit_mesh, is_on_cpu


class Plan(NamedTuple):
    """What to do with a sample, and with an estimate that fails a check."""

    method: AbstractMethod
    split: AbstractSplit
    key: PRNGKeyArray
    response: Response


class Task(NamedTuple):
    """Inputs, and what to do with them.

    Attributes:
        f: The quantities, which may be a function.
        density: The program for the log-density and the score, if there is one.
        unit: What the values were divided by, if anything.
    """

    inputs: Inputs
    plan: Plan
    f: Any = None
    density: Function | None = None
    extras: tuple[PerDraw, ...] = ()
    unit: PyTree | None = None

    @property
    def description(self) -> str:
        draws, (method, split, *_) = self.inputs.draws, self.plan
        count = sum(draws.lengths) if draws.lengths else draws.count
        return f"{method.traits.name}, {type(split).__name__}, {count:,} draws"


class Checked(NamedTuple):
    """A sample whose entries are finite, and what else of the `Inputs` is still needed."""

    sample: Sample
    log_factor: Array | None
    alarms: list[Alarm]
    output: Layout
    tested: tuple[int, ...]
    controls: tuple[int, ...]
    kinds: Kinds | None
    in_order: bool

    def survey(self, sample: Sample, coordinates: tuple[int, ...] | None = None) -> Survey:
        """The checks of these draws, for the integrands of `sample`."""
        tested = coordinates or self.tested
        return survey(sample._replace(by_draw={}), tested, self.controls, self.kinds, self.in_order)


def prepare(
    f: Any,
    name: str,
    draws: PyTree,
    logdensity: Any = None,
    score: Any = None,
    method: Any = None,
    split: Any = None,
    chains: bool = False,
    log_weights: Any = None,
    key: PRNGKeyArray | None = None,
    diverging: Any = None,
    response: Response = Response.PLAIN,
) -> Task:
    """The arguments are those of `estimate`, and `name` is what messages call `f`."""
    if is_run(draws, logdensity):
        others = {"score": score, "log_weights": log_weights, "diverging": diverging}
        run = as_run(draws, logdensity, others)
        options = {"method": method, "split": split, "key": key, "response": response}
        task = prepare(run._gauge().measure(f, "f"), name, **run, **options)
        return with_function(task, run._of_sampled(f) if callable(f) else None)
    chosen = Auto() if method is None else method
    require_instance("method", chosen, AbstractMethod, "Polynomial(2)")
    if split is None:
        split = CrossFit() if chosen.traits.cross_fits else Combined()
    require_instance("split", split, AbstractSplit, "CrossFit(10)")
    require_same_columns(draws, score)
    arrays, known = read_draws(draws, chains), marks(logdensity, score)
    if known and known.found and not known.innocent and response is Response.PLAIN:
        # Such a run's scores may not even be finite.
        chosen = Plain()
    chosen._check_shapes(arrays.layout.shapes)
    scored = chosen.scored_coordinates(arrays.layout.size)
    chosen.check_size(arrays.count, arrays.layout.size)
    bound, extras = bind(chosen)
    inputs, density = gather(
        f, arrays, logdensity, score, log_weights, scored, extras, name, diverging
    )
    if isinstance(chosen, Plain):
        inputs = dataclasses.replace(inputs, flaws=known)
    avoidable = inputs.flaws and inputs.flaws.innocent
    if is_default(method) and response is Response.PLAIN and avoidable:
        response = Response.AVOID
    bound = only_if_eager(bound, not is_traced((inputs, bound)))
    plan = Plan(bound, split, _key_zero() if key is None else key, response)
    task = Task(inputs, plan, density=density, extras=extras)
    return with_function(task, by_column_if_needed(f, arrays))


def is_default(method: Any) -> bool:
    return method is None or type(method) is Auto


def with_function(task: Task, f: Any) -> Task:
    """Its derivatives would be wrong if it reads a column that is derived from the others.

    So they would at draws that are too far from zero for the type that they are taken in.
    """
    return task._replace(f=None if task.inputs.ignored or task.inputs.origin is not None else f)


def with_values(task: Task, values: Any, f: Any = None) -> Task:
    """The same draws and plan for other quantities, which `f` gives if it is known."""
    values = values.astype(task.inputs.dtype)
    inputs = dataclasses.replace(
        task.inputs, values=values, value_origin=None, targets=1, kinds=None, rounding=None
    )
    return with_function(task._replace(inputs=inputs), f)


def is_run(draws: Any, model: Any) -> bool:
    """Whether this is another library's run, the path of one, or a `Run`."""
    if hasattr(draws, "coords") and not hasattr(type(draws), "groups"):
        traces = importlib.import_module("cvjax.interop._trace")
        return traces.is_posterior_with_model(draws, (model,), {})
    first = draws[0] if isinstance(draws, list | tuple) and draws else draws
    marks = "_sampled_draws", "get_samples", "groups", "stan_variables"
    return isinstance(first, str | os.PathLike) or any(hasattr(type(draws), x) for x in marks)


def as_run(run: Any, model: Any, others: dict[str, Any]) -> Any:
    """`model` stands where a log-density would. The `others` must be left out."""
    if given := [name for name, value in others.items() if value is not None]:
        raise TypeError(f"A run holds its own scores and weights, so leave out `{given[0]}`.")
    read_run = importlib.import_module("cvjax.interop._any").read_run
    return read_run(run, () if model is None else (model,), {}, {})[0]


def in_range(task: Task) -> Task:
    """Scale on the host any values that float32 has no range for."""
    inputs = task.inputs
    unit = far_unit(inputs.values, len(inputs.draws.axes))
    if unit is None:
        return task
    values = jax.tree.map(lambda x, u: x if (u == 1).all() else x / u, inputs.values, unit)
    return task._replace(inputs=dataclasses.replace(inputs, values=values), unit=unit)


def execute(
    driver: Callable[..., Any],
    inputs: Inputs,
    *arguments: Any,
    log: bool = False,
    derivatives: Callable[..., Any] | None = None,
) -> Any:
    """`driver(checked, *arguments)`. On a CPU it runs from the host, and else as one program."""
    inputs = dataclasses.replace(inputs, rounding=None)
    if is_traced((inputs, arguments)) and explicit_mesh(inputs) is None:
        return compiled(driver)(_check(to_device(inputs), log, derivatives), *arguments)
    if is_traced((inputs, arguments)) or not is_on_cpu(inputs):
        return _at_once(driver, inputs, log, derivatives, arguments)
    with np.errstate(all="ignore"):
        return driver(_check(placed(inputs, inputs.draws.count), log, derivatives), *arguments)


def run_split(plan: Plan, sample: Sample) -> tuple[Mean, Report]:
    """A user's own split is written in JAX, so it is compiled whole."""
    ours = type(plan.split) in (CrossFit, Combined, Holdout)
    return (_split if ours else compiled(_split))(plan, sample)


def expectations(task: Task, log: bool = False) -> tuple[Estimate, list[Alarm]]:
    """The estimate in the user's units, and its alarms, which are yet to be raised."""
    task = task if log else in_range(task)
    inputs, plan = with_unseen_steps(task.inputs, task.f), task.plan
    derivatives, innocent = None, None
    if inputs.flaws and plan.response is Response.AVOID:
        innocent = inputs.flaws.innocent
    elif task.density and plan.method.traits.derivatives:
        draws = inputs.draws
        derivatives = differentiated(
            task.f, task.density.program, draws.layout, inputs.dtype, draws.count
        )
    result, alarms = execute(
        _expectations, inputs, plan, innocent, log=log, derivatives=derivatives
    )
    result = in_user_units(dataclasses.replace(result, method=task.description), task)
    if inputs.rounding:
        result = no_finer_than(result, inputs.output.unflatten(inputs.rounding.of_moments()))
    return result, alarms


def no_finer_than(result: Estimate, floor: PyTree) -> Estimate:
    """Put a floor under both error bars."""

    def raised(error: Any, floor: Any) -> Any:
        return namespace(error, floor).maximum(error, floor.astype(error.dtype))

    names = "stderr", "plain_stderr"
    changes = {name: jax.tree.map(raised, getattr(result, name), floor) for name in names}
    return dataclasses.replace(result, **changes)


def announce(task: Task, failed: Any, alarms: list[Alarm], names: list[str] | None = None) -> None:
    """Raise or warn. `failed` marks the quantities, with these `names`, that a check failed."""

    def quantities(count: int) -> list[str]:
        own = names or task.inputs.output.names("f")
        return own if count == len(own) else [x for n in own for x in (n, f"the sd of {n}")]

    def sequel(alarm: Alarm) -> str:
        if alarm.finding not in DECISIVE or is_traced(failed):
            return ""
        return outcome(task.plan.response, entries(failed), quantities(len(entries(failed))))

    raise_or_warn(alarms, Names(quantities, lambda _: task.inputs.draws.layout.names("x")), sequel)


def delivered(result: PyTree) -> PyTree:
    """JAX arrays, but for float64 ones whose digits JAX would drop."""
    wide, rest = eqx.partition(result, lambda x: is_narrowed(x) and x.dtype.kind == "f")
    return eqx.combine(wide, to_device(rest))


def in_user_units(result: Estimate, task: Task) -> Estimate:
    """Undo what was done on the host. That takes float64, since float32 cannot hold the result."""

    def change(names: tuple[str, ...], operation: Callable[..., Any], by: PyTree) -> Estimate:
        def apply(value: Any, other: np.ndarray) -> Any:
            if is_traced(value):
                return operation(value, other)
            return np.asarray(operation(np.asarray(value, np.float64), other))

        changes = {name: jax.tree.map(apply, getattr(result, name), by) for name in names}
        return dataclasses.replace(result, **changes)

    if task.unit is not None:
        result = change(("value", "plain", "stderr", "plain_stderr"), lambda x, y: x * y, task.unit)
    if task.inputs.value_origin is not None:
        result = change(("value", "plain"), lambda x, y: x + y, task.inputs.value_origin)
    return result


def _check(inputs: Inputs, log: bool, derivatives: Callable[..., Any] | None) -> Checked:
    """An eager call raises at once for a bad entry."""
    sample, log_factor, alarms = flatten(inputs, log)
    raise_or_warn(alarm for alarm in alarms if alarm.fatal)
    if derivatives is not None:
        with on_host():
            found = with_derivatives(placed(sample, 0), derivatives)
        sample = placed(found, sample.size)
    alarms = [*inputs.alarms(), *alarms]
    rest = inputs.output, inputs.tested, inputs.controls, inputs.kinds, not inputs.disorder
    return Checked(sample, log_factor if log else None, alarms, *rest)


@compiled
def _at_once(
    driver: Callable[..., Any], inputs: Inputs, log: bool, derivatives: Any, arguments: Any
) -> Any:
    return driver(_check(inputs, log, derivatives), *arguments)


def _expectations(
    checked: Checked, plan: Plan, innocent: tuple[int, ...] | None
) -> tuple[Estimate, list[Alarm]]:
    """Given `innocent` coordinates, the controls hold all the others still.

    The identity holds along the innocent ones for each value of the others, and so on average.
    """
    sample = checked.sample
    found = checked.survey(sample, innocent)
    controlled, report = run_split(plan, _moving_only(sample, innocent) if innocent else sample)
    units = Units(sample.centre, sample.scale, checked.output, checked.log_factor, sample.targets)
    rare = rare_events(found.rare & (np.arange(sample.integrands) % sample.targets == 0))
    return finish(controlled, found, units, report, [*checked.alarms, rare], plan.response)


@compiled_on_device
def _moving_only(sample: Sample, coordinates: tuple[int, ...]) -> Sample:
    moves = np.isin(np.arange(sample.dimension), coordinates)
    return sample._replace(shifted=sample.shifted * moves, scores=sample.scores * moves)


def _split(plan: Plan, sample: Sample) -> tuple[Mean, Report]:
    return plan.split.run(plan.method, sample, plan.key)


def _key_zero() -> PRNGKeyArray:
    """`jax.random.key(0)`, which would compile a program."""
    return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)), impl="threefry2x32")
