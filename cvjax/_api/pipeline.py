"""What the ways in share: check the inputs on the host, then run a few compiled programs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from cvjax._api.diagnose import warn_of_scores
from cvjax._bases.given import PerDraw, bind
from cvjax._checks.survey import survey
from cvjax._data.folds import DEFAULT_FOLDS, PADDED_ROWS
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean
from cvjax._inputs.digits import far_unit
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs, gather, read_draws, require_same_columns
from cvjax._methods.auto.method import Auto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.running import fitting
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit
from cvjax._results.estimate import Estimate
from cvjax._results.finish import finish
from cvjax._runtime.alarms import Alarm, Names, raise_or_warn
from cvjax._runtime.compile import (
    SMALL,
    Effort,
    as_program,
    compiled,
    compiled_quickly,
    compiling,
    is_traced,
    rehearse,
)
from cvjax._runtime.limits import require_instance
from cvjax._runtime.programs import current
from cvjax._runtime.progress import only_if_eager
from cvjax._runtime.sharding import on_one_device


class Task(NamedTuple):
    """Checked inputs, and what to do with them. The values were divided by `unit`, if any."""

    inputs: Inputs
    method: AbstractMethod
    split: AbstractSplit
    key: PRNGKeyArray | None
    extras: tuple[PerDraw, ...]
    unit: PyTree | None

    @property
    def description(self) -> str:
        draws = self.inputs.draws
        count = sum(draws.lengths) if draws.lengths else draws.count
        return f"{self.method.traits.name}, {type(self.split).__name__}, {count:,} draws"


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
) -> Task:
    """The arguments are those of `estimate`, and `name` is what messages call `f`."""
    method = Auto() if method is None else method
    require_instance("method", method, AbstractMethod, "Polynomial(2)")
    if split is None:
        split = CrossFit() if method.traits.cross_fits else Combined()
    require_instance("split", split, AbstractSplit, "CrossFit(10)")
    require_same_columns(draws, score)
    arrays = read_draws(draws, chains)
    scored = method.scored_coordinates(arrays.layout.size)
    method.check_size(arrays.count, arrays.layout.size)
    bound, extras = bind(method)
    inputs = gather(f, arrays, logdensity, score, log_weights, scored, extras, name, diverging)
    bound = only_if_eager(current(bound), not is_traced((inputs, bound)))
    return Task(inputs, bound, split, key, extras, None)


def in_range(task: Task) -> Task:
    """Scale on the host any values that float32 has no range for."""
    inputs = task.inputs
    unit = far_unit(inputs.values, len(inputs.draws.axes))
    if unit is None:
        return task
    values = jax.tree.map(lambda x, u: x if (u == 1).all() else x / u, inputs.values, unit)
    return task._replace(inputs=dataclasses.replace(inputs, values=values), unit=unit)


def execute(driver: Callable[..., Any], task: Task, *arguments: Any, pads: bool = True) -> Any:
    """`driver(inputs, method, split, key, *arguments)`, which touches arrays only in programs.

    An eager call runs those one by one, so that each is shared among methods and sizes and they can
    be compiled side by side. Traced or sharded inputs make one program.
    """
    inputs, method, split, key = task[:4]
    with compiling(effort(inputs)):
        if is_traced((task[:4], arguments)) or not on_one_device(inputs):
            return as_program(driver)(inputs, method, split, key, *arguments)
        inputs = inputs.padded() if pads and _can_pad(task) else inputs
        if type(method) is Auto or not method.traits.compiles_itself:
            rehearse(driver, inputs, method, split, key, *arguments)
        return driver(inputs, method, split, key, *arguments)


def effort(inputs: Inputs) -> Effort:
    entries = inputs.draws.count * (inputs.draws.layout.size + inputs.output.size)
    return (
        Effort.NONE if entries <= SMALL else Effort.SOME if entries <= 16 * SMALL else Effort.FULL
    )


def run_split(
    split: AbstractSplit, method: AbstractMethod, sample: Sample, key: PRNGKeyArray | None
) -> tuple[Mean, Report]:
    with fitting(method, sample):
        if method.traits.compiles_itself and type(split) in (CrossFit, Combined):
            return split.run(method, sample, or_default(key))
        return _split_at_once(split, method, sample, key)


def expectations(task: Task, log: bool = False) -> tuple[Estimate, list[Alarm]]:
    """The estimate in the user's units, and its alarms, which are yet to be raised."""
    task = task if log else in_range(task)
    result, alarms = execute(_expectations, task, log)
    return in_user_units(dataclasses.replace(result, method=task.description), task), alarms


def announce(task: Task, result: Estimate, alarms: list[Alarm], names: Names | None = None) -> None:
    raise_or_warn(alarms, names or (lambda _: task.inputs.output.names("f")))
    warn_of_scores(task.inputs, result.stein_statistic, result.stein_threshold)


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


@compiled_quickly
def or_default(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else key


def _expectations(
    inputs: Inputs, method: AbstractMethod, split: AbstractSplit, key: Any, log: bool
) -> tuple[Estimate, list[Alarm]]:
    sample, log_factor, alarms = flatten(inputs, log)
    # The slowest to compile goes first, so that the others are traced meanwhile.
    controlled, report = run_split(split, method, sample, key)
    found = survey(sample, inputs.tested, inputs.controls)
    units = sample.centre, sample.scale, log_factor if log else None
    return finish(controlled, found, units, report, alarms, inputs.output, "")


@compiled
def _split_at_once(split: AbstractSplit, method: AbstractMethod, sample: Sample, key: Any) -> Any:
    return split.run(method, sample, or_default(key))


def _can_pad(task: Task) -> bool:
    """Padding keeps the default folds and batches as they were, if each chain is whole folds."""
    draws, traits, split = task.inputs.draws, task.method.traits, task.split
    folds = getattr(split, "folds", None) or traits.folds
    default = type(split) in (CrossFit, Combined) and folds == DEFAULT_FOLDS
    # The default thins a longer run by rows, padding and all.
    most = 2**13 if traits.compiles_itself else PADDED_ROWS.stop - 1
    whole = DEFAULT_FOLDS % math.prod(draws.axes[:-1]) == 0
    return traits.pads and default and whole and PADDED_ROWS.start <= draws.count <= most
