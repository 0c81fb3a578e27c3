"""Quantiles and tail probabilities."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.distribution import Question, answer
from cvjax._api.pipeline import (
    Task,
    announce,
    delivered,
    execute,
    in_range,
    in_user_units,
    no_finer_than,
    prepare,
    with_values,
)
from cvjax._families.study import group_size
from cvjax._inputs.derivatives import Slopes, slopes_of
from cvjax._inputs.layout import as_arrays
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._results.estimate import Estimate, map_entries
from cvjax._results.fallback import Response, on_failure
from cvjax._runtime.alarms import Alarm

# The gradient of one quantity costs as much as evaluating them all. Past this many quantities times
# that cost, which is a few seconds for 4,000 draws, their linear indices serve instead.
_MOST_GRADIENT_WORK = 10**6


def quantile(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    q: ArrayLike | list[float],
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    diverging: ArrayLike | None = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate quantiles of each entry of `f`. The other arguments are those of `estimate`.

    A quantile is the root of the controlled distribution function. The default method has controls
    with a kink at the threshold, which gain most if `f` is a function and not its values. If
    the model or its scores fail a check, every method gives the plain quantiles.

    Args:
        q: A level between 0 and 1, or several, which then are the leading axes of the result.

    Returns:
        An `Estimate`, shaped like `q` and then like the output of `f`.

    Example:
        ```python
        cvjax.quantile(jnp.exp, draws, logdensity, q=[0.05, 0.95]).value
        ```
    """
    options = score, method, split, chains, log_weights, key, diverging, on_failure(fallback)
    task = _all_or_nothing(prepare(f, "f", draws, logdensity, *options))
    levels = read_levels(q, "q")
    result, alarms = quantiles(task, levels.ravel())
    announce(task, result._failed.any(1), alarms)
    return _shaped(result, task, levels.shape)


def probability(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    below: ArrayLike | list[float] | None = None,
    above: ArrayLike | list[float] | None = None,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    diverging: ArrayLike | None = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate `P(f <= below)` or `P(f > above)` for each entry of `f`. See `quantile`.

    Args:
        below: A threshold, or an array that broadcasts against the output of `f`. Any further
            leading axes are more thresholds.
        above: Likewise. Give one of the two.

    Returns:
        An `Estimate`, with any axes of thresholds and then the shape of the output of `f`.

    Example:
        ```python
        cvjax.probability(jnp.exp, draws, logdensity, above=4).value
        ```
    """
    if (below is None) == (above is None):
        raise ValueError("Pass either `below` or `above`.")
    options = score, method, split, chains, log_weights, key, diverging, on_failure(fallback)
    task = in_range(_all_or_nothing(prepare(f, "f", draws, logdensity, *options)))
    name, given = ("below", below) if above is None else ("above", above)
    thresholds, axes = _read_thresholds(given, name, task)
    cuts = (thresholds - _column(task.inputs.value_origin, 0)) / _column(task.unit, 1)
    result, alarms = _ask(task, Question(None, cuts, above is not None, _slopes(task), None))
    if task.inputs.rounding:
        result = no_finer_than(result, task.inputs.rounding.of_chances(thresholds))
    announce(task, result._failed.any(1), alarms)
    result = dataclasses.replace(result, _is_probability=True)
    return _shaped(result, task, axes)


def quantiles(task: Task, levels: Any, invalid: bool | None = None) -> tuple[Estimate, list[Alarm]]:
    """An estimate shaped (flat entry, level), in the user's units, and its alarms."""
    task = in_range(_all_or_nothing(task))
    arrays = jnp if isinstance(levels, jax.Array) else np
    order = arrays.argsort(levels)
    result, alarms = _ask(task, Question(levels[order], None, False, _slopes(task), invalid))
    result = map_entries(_reordered, result, arrays.argsort(order))
    inputs = dataclasses.replace(task.inputs, value_origin=_column(task.inputs.value_origin))
    result = in_user_units(result, task._replace(inputs=inputs, unit=_column(task.unit)))
    if inputs.rounding:
        result = no_finer_than(result, inputs.rounding.of_quantiles(levels))
    return result, alarms


def chances_above_zero(task: Task, values: np.ndarray, f: Any) -> Estimate:
    """For other quantities than the task's, whose model has passed its checks."""
    unit = np.abs(values).mean(tuple(range(values.ndim - 1)))
    task = with_values(task, values / unit, f and (lambda draw: f(draw) / unit))
    zeros: Any = np.zeros((values.shape[-1], 1))
    return _ask(task, Question(None, zeros, True, _slopes(task), False))[0]


def read_levels(levels: Any, name: str) -> Any:
    array = as_arrays(levels, name)
    if not hasattr(array, "shape") or not array.size:
        raise ValueError(f"`{name}` must be a number or a list of numbers, not {levels!r}.")
    if isinstance(array, jax.core.Tracer):
        return jnp.where((array > 0) & (array < 1), array, jnp.nan)
    array = np.asarray(array, float)
    if not ((array > 0) & (array < 1)).all():
        raise ValueError(f"`{name}` must lie between 0 and 1, such as 0.05, not {levels!r}.")
    return array


def _read_thresholds(given: Any, name: str, task: Task) -> tuple[Any, tuple[int, ...]]:
    """Thresholds shaped (flat entry, level) in the user's units, and the levels' axes."""
    array, inputs = as_arrays(given, name), task.inputs
    traced = isinstance(array, jax.core.Tracer)
    if not hasattr(array, "shape") or not array.size or (not traced and np.isnan(array).any()):
        raise ValueError(f"`{name}` must be a number or an array of numbers, not {given!r}.")
    arrays, shapes = jnp if traced else np, inputs.output.shapes
    axes = array.shape[: max(array.ndim - max(map(len, shapes)), 0)]
    own = array.shape[len(axes) :]
    if any(
        len(own) > len(s) or any(a not in (1, b) for a, b in zip(own[::-1], s[::-1]))
        for s in shapes
        if math.prod(own) > 1
    ):
        raise ValueError(
            f"`{name}` has the shape {array.shape}, which does not fit `f`: {inputs.output}."
        )
    rows = arrays.asarray(array, float).reshape(-1, *(own if math.prod(own) > 1 else ()))
    columns = [
        arrays.concatenate([arrays.broadcast_to(row, s).ravel() for s in shapes]) for row in rows
    ]
    return arrays.stack(columns, 1), axes


def _column(tree: PyTree | None, otherwise: Any = None) -> Any:
    leaves = jax.tree.leaves(tree)
    return np.concatenate([np.ravel(x) for x in leaves])[:, None] if leaves else otherwise


def _all_or_nothing(task: Task) -> Task:
    """A kink's fields move every coordinate, so they cannot avoid a flaw in some."""
    avoids = task.plan.response is Response.AVOID
    return task._replace(plan=task.plan._replace(response=Response.PLAIN)) if avoids else task


def _ask(task: Task, question: Question) -> tuple[Estimate, list[Alarm]]:
    inputs, question = jax.tree.map(_without_derivative, (task.inputs, question))
    result, alarms = execute(answer, inputs, task.plan, question)
    return dataclasses.replace(result, method=task.description), alarms


def _without_derivative(leaf: Any) -> Any:
    return _refuse_derivative(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@jax.custom_jvp
def _refuse_derivative(array: Array) -> Array:
    return array


@_refuse_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Quantiles and probabilities have no derivative here. Differentiate `cvjax.estimate` of a "
        "smooth function instead, or use `jax.lax.stop_gradient` on the inputs."
    )


def _slopes(task: Task) -> Slopes | None:
    """The derivatives of `f`, if the method can use them."""
    inputs, draws = task.inputs, task.inputs.draws
    k = inputs.output.size
    if (
        not (callable(task.f) and task.plan.method.traits.thresholds)
        or k * (k + draws.layout.size) > _MOST_GRADIENT_WORK
    ):
        return None
    f = (
        task.f
        if task.unit is None
        else lambda x: jax.tree.map(operator.truediv, task.f(x), task.unit)
    )
    return slopes_of(f, draws.layout, inputs.dtype, draws.count, group_size(k))


def _reordered(fields: PyTree, order: Array) -> PyTree:
    return jax.tree.map(lambda x: x[:, order], fields)


def _shaped(result: Estimate, task: Task, axes: tuple[int, ...]) -> Estimate:
    """From (flat entry, level) to the levels' axes, followed by those of the output of `f`."""

    def shape(fields: PyTree) -> PyTree:
        return jax.tree.map(lambda x: task.inputs.output.unflatten(x.T.reshape(*axes, -1)), fields)

    return delivered(map_entries(shape, result))
