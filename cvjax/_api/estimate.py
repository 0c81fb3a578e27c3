"""Expectations, and their logs."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.estimator import Estimator
from cvjax._api.posterior import answer, from_arguments
from cvjax._api.reading import read_draws_or_run
from cvjax._estimands.moments import LogMeans
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import on_failure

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
    superchains: int | None = None,
    period: PyTree = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate the expectation of `f` from draws, with control variates and an error bar.

    Args:
        f: A function of one draw that returns an array or pytree, or its values at the draws.
            Each entry is an integrand with its own coefficients.
        draws: An array or pytree whose leading axis is the draw, in sampling order. Or a finished
            run, as for `summary`, and then `f` sees its constrained variables by name.
        logdensity: The log-density of one draw, up to a constant. For a trace, its model.
        score: In place of `logdensity`, its gradient: stored values shaped like `draws`, or a
            function of one draw. Unbiased noisy gradients are allowed.
        method: Which control variates to use. The default is `Auto()`.
        split: Which draws fit the controls, and which are averaged. The default depends on the
            method.
        chains: Whether the leading axes are (chain, draw), or `draws` is a list of chains.
        log_weights: Unnormalised importance weights. A draw at `-inf` is ignored.
        key: For methods that use randomness. Without it, results are still reproducible.
        diverging: For each draw, whether the sampler diverged there. Any divergence gives a
            warning.
        superchains: The number of equal groups of consecutive chains that share a starting point.
            Nested R-hat then checks that the chains have forgotten their start, however short they
            are.
        period: For angles, the length of a turn, such as `2 * math.pi`. It has the structure of a
            draw, with None for what is not periodic, and one number can stand for a whole array.
            The default method, `Neural` and `Lattice` accept it.
        fallback: Whether a failed check of the model or its scores changes the result. Then the
            default gives the plain estimate. Any other `method` keeps its value, and its
            `stderr` grows to reach the plain estimate. Turn it off for draws that you know to be
            approximate, such as those of SGLD.

    Returns:
        An `Estimate`. Its `value` and `stderr` are shaped like the output of `f`.

    Raises:
        ValueError: For bad input. Under `jax.jit`, bad entries make the result NaN instead.

    Example:
        ```python
        result = cvjax.estimate(jnp.exp, draws, logdensity)
        result.value, result.stderr, result.interval(0.95)
        ```
    """
    given = draws, logdensity, score, chains, log_weights, diverging, superchains, period
    return from_arguments(*given, method=method, split=split, key=key, fallback=fallback).estimate(
        f
    )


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
    superchains: int | None = None,
    period: PyTree = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate `log E[exp(log_f)]` without overflow. The arguments are those of `estimate`.

    Values and errors are on the log scale, and `log_f` may be `-inf`. If the controlled mean is
    not positive, the plain mean takes its place, with a `FallbackWarning`.

    Returns:
        An `Estimate` on the log scale, shaped like the output of `log_f`.

    Example:
        ```python
        cvjax.estimate_log(lambda x: 1000 + x.mean(), draws, logdensity).value
        ```
    """
    given = {"score": score, "log_weights": log_weights, "diverging": diverging, "period": period}
    source = read_draws_or_run(draws, logdensity, chains, superchains, **given)
    estimator = Estimator(source, method, split, key, on_failure(fallback)).using(keeps_value=True)
    return answer(estimator, LogMeans(), source.quantities(log_f, "log_f"))
