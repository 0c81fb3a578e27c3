"""Quantiles and tail probabilities."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.posterior import from_arguments
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._results.estimate import Estimate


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
    superchains: int | None = None,
    period: PyTree = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate quantiles of each entry of `f`. The other arguments are those of `estimate`.

    Each quantile is found by inverting the controlled distribution function. The default method
    uses controls with a kink at the quantile, which gain most if you pass `f` as a function and not
    as values. If the model or its scores fail a check, every method gives the plain quantiles.

    Args:
        q: A level between 0 and 1, or several, which then are the leading axes of the result.

    Returns:
        An `Estimate`, shaped like `q` and then like the output of `f`.

    Example:
        ```python
        cvjax.quantile(jnp.exp, draws, logdensity, q=[0.05, 0.95]).value
        ```
    """
    given = draws, logdensity, score, chains, log_weights, diverging, superchains, period
    posterior = from_arguments(*given, method=method, split=split, key=key, fallback=fallback)
    return posterior.quantile(f, q)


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
    superchains: int | None = None,
    period: PyTree = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate `P(f <= below)` or `P(f > above)` for each entry of `f`.

    The controls and the other arguments are as for `quantile`.

    Args:
        below: A threshold, or an array that broadcasts against the output of `f`. Any further
            leading axes are more thresholds.
        above: Thresholds in the same form. Give either `below` or `above`.

    Returns:
        An `Estimate`, with any axes of thresholds and then the shape of the output of `f`.

    Example:
        ```python
        cvjax.probability(jnp.exp, draws, logdensity, above=4).value
        ```
    """
    given = draws, logdensity, score, chains, log_weights, diverging, superchains, period
    posterior = from_arguments(*given, method=method, split=split, key=key, fallback=fallback)
    return posterior.probability(f, below=below, above=above)
