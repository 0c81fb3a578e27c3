"""The ways in: check the inputs on the host, then make one compiled call."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.diagnose import warn_of_scores
from cvjax._bases.given import PerDraw, bind
from cvjax._checks.survey import survey
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs, gather, read_draws, require_same_columns
from cvjax._methods.auto.method import Auto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit
from cvjax._results.control_variate import ControlVariate
from cvjax._results.estimate import Estimate
from cvjax._results.finish import finish
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn
from cvjax._runtime.compile import Effort, compiled, compiling, is_traced, rehearse
from cvjax._runtime.limits import require_instance
from cvjax._runtime.progress import only_if_eager
from cvjax._runtime.sharding import on_one_device

LogDensity = Callable[[PyTree], Any]


def estimate(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: LogDensity | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
) -> Estimate:
    """Estimate the expectation of `f` from draws, with control variates and an error bar.

    Args:
        f: A function of one draw that returns an array or pytree, or its values at the draws.
            Each entry is an integrand with its own coefficients.
        draws: An array or pytree whose leading axis is the draw, in sampling order.
        logdensity: The log-density of one draw, up to a constant.
        score: In place of `logdensity`, its gradient: stored values shaped like `draws`, or a
            function of one draw. Unbiased noisy gradients are allowed.
        method: Which control variates to use. The default is `Auto()`.
        split: Which draws fit and which are averaged. The default depends on the method.
        chains: Whether the leading axes are (chain, draw).
        log_weights: Unnormalised importance weights. A draw at `-inf` is ignored.
        key: For methods that use randomness. Without it, results are still reproducible.

    Raises:
        ValueError: For bad input. Under `jax.jit`, bad entries make the result NaN instead.
    """
    method, inputs, _ = _prepare(f, draws, logdensity, score, method, chains, log_weights, "f")
    return _run(inputs, method, split, key, log=False)


def estimate_log(
    log_f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: LogDensity | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
) -> Estimate:
    """Estimate `log E[exp(log_f)]` without overflow. The arguments are those of `estimate`.

    Values and errors are on the log scale, and `log_f` may be `-inf`. If the controlled mean is
    not positive, the plain mean takes its place, with a `FallbackWarning`.
    """
    method, inputs, _ = _prepare(
        log_f, draws, logdensity, score, method, chains, log_weights, "log_f"
    )
    return _run(inputs, method, split, key, log=True)


def fit(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: LogDensity | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
) -> ControlVariate:
    """Fit a control variate to all the draws, for use on new ones. See `estimate`."""
    method, inputs, extras = _prepare(f, draws, logdensity, score, method, chains, log_weights, "f")
    functions = tuple(PerDraw(x.source if callable(x.source) else None, x.name) for x in extras)
    with compiling(_effort(inputs, method)):
        control_variate, alarms, test = _fit(inputs, method, key)
    raise_or_warn(alarms)
    warn_of_scores(inputs, *test)
    return eqx.tree_at(lambda cv: cv._extras, control_variate, functions)


def _prepare(
    f: Any,
    draws: PyTree,
    logdensity: LogDensity | None,
    score: Any,
    method: AbstractMethod | None,
    chains: bool,
    log_weights: Any,
    name: str,
) -> tuple[AbstractMethod, Inputs, tuple[PerDraw, ...]]:
    method = Auto() if method is None else method
    require_instance("method", method, AbstractMethod, "Polynomial(2)")
    require_same_columns(draws, score)
    arrays = read_draws(draws, chains)
    scored = method.scored_coordinates(arrays.layout.size)
    method.check_size(arrays.count, arrays.layout.size)
    bound, extras = bind(method)
    inputs = gather(f, arrays, logdensity, score, log_weights, scored, extras, name)
    return only_if_eager(bound, not is_traced((inputs, bound))), inputs, extras


def _run(
    inputs: Inputs,
    method: AbstractMethod,
    split: AbstractSplit | None,
    key: PRNGKeyArray | None,
    log: bool,
) -> Estimate:
    if split is None:
        split = CrossFit() if method.traits.cross_fits else Combined()
    require_instance("split", split, AbstractSplit, "CrossFit(10)")
    stepwise = method.traits.compiles_itself and type(split) in (CrossFit, Combined)
    stepwise = stepwise and not is_traced((inputs, method)) and on_one_device(inputs)
    with compiling(_effort(inputs, method)):
        if stepwise:
            rehearse(_estimate, inputs, method, split, key, log)
        run = _estimate if stepwise else _estimate_at_once
        result, alarms = run(inputs, method, split, key, log)
    raise_or_warn(alarms)
    warn_of_scores(inputs, result.stein_statistic, result.stein_threshold)
    if inputs.value_origin is None:
        return result
    means = tuple(
        jax.tree.map(_add_origin, mean, inputs.value_origin)
        for mean in (result.value, result.plain)
    )
    return eqx.tree_at(lambda result: (result.value, result.plain), result, means)


def _add_origin(value: Array, origin: np.ndarray) -> Array | np.ndarray:
    """Add on the host in float64, since float32 cannot hold the sum."""
    if isinstance(value, Tracer):
        return value + origin
    return np.asarray(np.asarray(value, np.float64) + origin)


def _estimate(
    inputs: Inputs,
    method: AbstractMethod,
    split: AbstractSplit,
    key: PRNGKeyArray | None,
    log: bool,
) -> tuple[Estimate, list[Alarm]]:
    sample, log_factor, alarms = flatten(inputs, log)
    controlled, report = split.run(method, sample, _or_default(key))
    return finish(
        controlled,
        survey(sample, inputs.scored),
        (sample.centre, sample.scale, log_factor if log else None),
        report,
        alarms,
        inputs.output,
        f"{method.traits.name}, {type(split).__name__}, {sample.size:,} draws",
    )


_estimate_at_once = compiled(_estimate)


@compiled
def _fit(
    inputs: Inputs, method: AbstractMethod, key: PRNGKeyArray | None
) -> tuple[ControlVariate, list[Alarm], tuple[Array, float]]:
    sample, _, alarms = flatten(inputs)
    trained = method.train(sample, _or_default(key))
    alarms += trained.report.alarms
    choices = trained.report.details, trained.report.members
    details, members = jax.tree.map(inputs.output.unflatten, choices)
    control_variate = ControlVariate(
        details,
        members,
        trained.report.history,
        trained.control,
        jax.tree.map(jnp.asarray, inputs.origin),
        sample.centre,
        nan_if_failed(alarms, sample.scale),
        tuple(PerDraw(None, name) for name in inputs.extra_names),
        tuple(extra.shape[1] for extra in sample.extras),
        inputs.draws.layout,
        inputs.output,
        inputs.scored,
    )
    found = survey(sample, inputs.scored)
    return control_variate, alarms, (found.statistic, found.threshold)


def _or_default(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else key


def _effort(inputs: Inputs, method: AbstractMethod) -> Effort:
    """On up to a megabyte or so, optimising the loops takes seconds and saves milliseconds."""
    entries = inputs.draws.count * (inputs.draws.layout.size + inputs.output.size)
    if method.traits.compiles_itself:
        return Effort.NONE if entries <= 2**10 else Effort.SOME
    return Effort.NONE if entries <= 2**17 and not method.traits.iterates else Effort.FULL


def estimate_targets(
    values: Any, arguments: Mapping[str, Any], method: Any, split: Any, key: PRNGKeyArray | None
) -> Estimate:
    """`estimate` for values whose last axis holds a quantity, and then functions of it."""
    given = (arguments.get(name) for name in ("draws", "logdensity", "score"))
    rest = arguments.get("chains", False), arguments.get("log_weights"), "f"
    method, inputs, _ = _prepare(values, *given, method, *rest)
    return _run(dataclasses.replace(inputs, targets=values.shape[-1]), method, split, key, False)
