"""Expectations, and control variates for new draws."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.diagnose import warn_of_scores
from cvjax._api.pipeline import Task, announce, execute, expectations, or_default, prepare
from cvjax._bases.given import PerDraw
from cvjax._checks.survey import survey
from cvjax._data.sample import Sample
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs
from cvjax._methods.base import AbstractMethod, Trained
from cvjax._methods.running import train
from cvjax._methods.splits import AbstractSplit
from cvjax._results.control_variate import ControlVariate
from cvjax._results.estimate import Estimate
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn
from cvjax._runtime.compile import compiled_quickly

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
    diverging: ArrayLike | None = None,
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
        chains: Whether the leading axes are (chain, draw), or `draws` is a list of chains.
        log_weights: Unnormalised importance weights. A draw at `-inf` is ignored.
        key: For methods that use randomness. Without it, results are still reproducible.
        diverging: For each draw, whether the sampler diverged there. Any gives a warning.

    Raises:
        ValueError: For bad input. Under `jax.jit`, bad entries make the result NaN instead.
    """
    options = score, method, split, chains, log_weights, key, diverging
    return _estimate(prepare(f, "f", draws, logdensity, *options), log=False)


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
    diverging: ArrayLike | None = None,
) -> Estimate:
    """Estimate `log E[exp(log_f)]` without overflow. The arguments are those of `estimate`.

    Values and errors are on the log scale, and `log_f` may be `-inf`. If the controlled mean is
    not positive, the plain mean takes its place, with a `FallbackWarning`.
    """
    options = score, method, split, chains, log_weights, key, diverging
    return _estimate(prepare(log_f, "log_f", draws, logdensity, *options), log=True)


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
    diverging: ArrayLike | None = None,
) -> ControlVariate:
    """Fit a control variate to all the draws, for use on new ones. See `estimate`."""
    task = prepare(
        f, "f", draws, logdensity, score, method, None, chains, log_weights, key, diverging
    )
    functions = tuple(
        PerDraw(x.source if callable(x.source) else None, x.name) for x in task.extras
    )
    control_variate, alarms, test = execute(_fit, task, pads=False)
    raise_or_warn(alarms)
    warn_of_scores(task.inputs, *test)
    return eqx.tree_at(lambda cv: cv._extras, control_variate, functions)


def _estimate(task: Task, log: bool) -> Estimate:
    result, alarms = expectations(task, log)
    announce(task, result, alarms)
    return result


def _fit(
    inputs: Inputs, method: AbstractMethod, _: AbstractSplit, key: PRNGKeyArray | None
) -> tuple[ControlVariate, list[Alarm], tuple[Array, float]]:
    sample, _log_factor, alarms = flatten(inputs)
    found = survey(sample, inputs.tested, inputs.controls)
    trained = train(method, sample, or_default(key))
    alarms += trained.report.alarms
    control_variate = _assemble(inputs, sample, trained, alarms)
    return control_variate, [*alarms, *found.alarms], (found.statistic, found.threshold)


@compiled_quickly
def _assemble(
    inputs: Inputs, sample: Sample, trained: Trained, alarms: list[Alarm]
) -> ControlVariate:
    choices = trained.report.details, trained.report.members
    details, members = jax.tree.map(inputs.output.unflatten, choices)
    return ControlVariate(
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
