"""Derivatives of an expectation with respect to the density's parameters, with error bars.

If the density p depends on a parameter t, then d E[f] / dt = Cov(f, d log p / dt).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Shaped

from cvjax._api.pipeline import (
    Task,
    announce,
    delivered,
    expectations,
    is_run,
    prepare,
    with_values,
)
from cvjax._checks.survey import Kinds
from cvjax._inputs.draws import per_draw, read_draws
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._inputs.scores import value_and_gradient
from cvjax._methods.auto import Auto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._numerics.linalg import softmax
from cvjax._results.estimate import Estimate, map_entries
from cvjax._results.fallback import on_failure
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.arrays import constant, namespace


def sensitivity(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: Callable[[PyTree, PyTree], Any],
    parameters: PyTree,
    *,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    diverging: ArrayLike | None = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate the derivative of the expectation of `f` with respect to each of the `parameters`.

    The other arguments are those of `estimate`.

    Args:
        logdensity: `logdensity(draw, parameters)`, up to any function of the parameters alone. Its
            support must not depend on them.
        parameters: The values at which the draws were sampled, as an array or a pytree.

    Returns:
        An `Estimate` whose fields have the structure of `parameters`. In the place of each
        parameter stands the output of `f`, with that parameter's axes last.

    Example:
        ```python
        cvjax.sensitivity(jnp.exp, draws, lambda x, a: jnp.sum(a * x - jnp.exp(x)), 3.0).value
        ```
    """
    if is_run(draws, None):
        raise TypeError("`draws` is a run. For its prior, use `summary(run, sensitivity=True)`.")
    if not callable(logdensity):
        raise TypeError("`logdensity` must be a function of one draw and of the `parameters`.")
    parameters = jax.tree.map(_as_parameter, as_arrays(parameters, "parameters"))

    def slope(draw: PyTree) -> PyTree:
        return value_and_gradient(lambda at: logdensity(draw, at), parameters)[1]

    options = None, method, split, chains, log_weights, key, diverging
    response = on_failure(fallback, keeps_value=not isinstance(method, Auto | None))
    arrays = read_draws(draws, chains)
    task = prepare(f, "f", arrays, lambda draw: logdensity(draw, parameters), *options, response)
    slopes, output = per_draw(slope, "logdensity", arrays), task.inputs.output
    inner, outer = Layout.of(parameters, 0), task.f

    def both(draw: PyTree) -> tuple[Array, Array]:
        return _flat(outer(draw), ()), _flat(slope(draw), ())

    values, slopes = (_flat(tree, arrays.axes) for tree in (task.inputs.values, slopes))
    result, alarms = covariances(task, values, slopes, both if callable(outer) else None)
    names = [f"d {f} / d {t}" for f in output.names("f") for t in inner.names("parameters")]
    announce(task, result._failed, alarms, names)

    def shaped(array: Shaped[Array, "k m"]) -> PyTree:
        def of_parameter(columns: Array) -> PyTree:
            moved = output.unflatten(namespace(columns).moveaxis(columns, 0, -1))
            last = range(1 - columns.ndim, 0)
            return jax.tree.map(lambda x: namespace(x).moveaxis(x, range(len(last)), last), moved)

        return jax.tree.map(of_parameter, inner.unflatten(array))

    return delivered(map_entries(lambda fields: jax.tree.map(shaped, fields), result))


def covariances(
    task: Task,
    values: Float[Array, "*draws k"],
    slopes: Float[Array, "*draws m"],
    function: Callable[[PyTree], tuple[Array, Array]] | None,
) -> tuple[Estimate, list[Alarm]]:
    """An estimate shaped (k, m) for the task's draws. `function` gives both from one draw.

    About the plain means a and b, Cov(f, t) = E[(f - a)(t - b)] - (E[f] - a)(E[t] - b). The last
    term is of order 1 / n, and matters once the first is controlled.
    """
    xp, (k, m) = (
        namespace(values, slopes, task.inputs.log_weights),
        (values.shape[-1], slopes.shape[-1]),
    )
    logs = task.inputs.log_weights
    weights = softmax(xp.zeros(task.inputs.draws.count) if logs is None else xp.ravel(logs))
    with np.errstate(all="ignore"):
        a, b = (
            weights @ xp.where(weights[:, None] > 0, x.reshape(len(weights), -1), 0)
            for x in (values, slopes)
        )
        given = _products(values - a, slopes - b)
    name = f"{task.inputs.values_name}`, or the derivative of `logdensity"
    task = task._replace(inputs=dataclasses.replace(task.inputs, values_name=name))

    def products(draw: PyTree) -> Array:
        assert function is not None
        value, slope = function(draw)
        return _products(value - a, slope - b)

    kinds, task = _kinds(task, k, m), with_values(task, given, function and products)
    task = task._replace(inputs=dataclasses.replace(task.inputs, kinds=kinds))
    result, alarms = expectations(task)
    (f, t), (f_error, t_error) = (
        (x[-k - m : -m, None], x[-m:]) for x in (result.value, result.stderr)
    )
    result = map_entries(lambda x: jax.tree.map(lambda y: y[: k * m].reshape(k, m), x), result)
    # Where no draw shows an event, its products are all zero. The covariance is the event's chance
    # times the slope within it, and the largest slope that was seen stands for that.
    reach = constant(xp.where(weights[:, None] > 0, abs(given[..., -m:]).reshape(-1, m), 0).max(0))
    unseen = (result.stderr == 0) * reach.astype(f_error.dtype) * f_error
    stderr = result.stderr + unseen + abs(f) * t_error + abs(t) * f_error
    alarms = [_about_products(alarm, k * m) for alarm in alarms]
    return dataclasses.replace(result, value=result.value - f * t, stderr=stderr), alarms


def _kinds(task: Task, k: int, m: int) -> Kinds:
    """For the columns of `_products`. A product is as rare as the rarer of its factors."""
    known, own = task.inputs.kinds, k * m + np.arange(k + m)
    steps = np.zeros(k, bool) if known is None else known.step[:: task.inputs.targets]
    pairs = np.stack([np.repeat(own[:k], m), np.tile(own[k:], k)])
    steps = namespace(steps).pad(steps, (k * m, m))
    return Kinds(steps, np.zeros(len(steps), bool), np.concatenate([pairs, [own, own]], 1))


def _products(values: Array, slopes: Array) -> Array:
    """Every product, and then the factors."""
    products = (values[..., None] * slopes[..., None, :]).reshape(*values.shape[:-1], -1)
    return namespace(values, slopes).concatenate([products, values, slopes], -1)


def _about_products(alarm: Alarm, count: int) -> Alarm:
    if "quantities" not in alarm.facts:
        return alarm
    mask = alarm.facts["quantities"][:count]
    return dataclasses.replace(alarm, raised=mask.any(), facts=alarm.facts | {"quantities": mask})


def _flat(tree: PyTree, axes: tuple[int, ...]) -> Array:
    leaves = [namespace(x).asarray(x) * 1.0 for x in jax.tree.leaves(tree)]
    return namespace(leaves).concatenate([x.reshape(*axes, -1) for x in leaves], -1)


def _as_parameter(array: Any) -> Any:
    if array.dtype == bool:
        raise TypeError("`parameters` must hold real numbers, not booleans.")
    if namespace(array) is np and not np.isfinite(array).all():
        raise ValueError("`parameters` holds NaN or infinity.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0
