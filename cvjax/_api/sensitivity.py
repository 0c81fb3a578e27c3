"""Derivatives of an expectation with respect to the density's parameters, with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.estimator import Estimator
from cvjax._api.reading import is_run
from cvjax._estimands.sensitivity import Sensitivities
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._inputs.scores import value_and_gradient
from cvjax._inputs.source import read_source
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import on_failure
from cvjax._results.reply import delivered, reshaped
from cvjax._runtime.arrays import namespace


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
    superchains: int | None = None,
    period: PyTree = None,
    fallback: bool = True,
) -> Estimate:
    """Estimate the derivative of the expectation of `f` with respect to each of the `parameters`.

    The other arguments are those of `estimate`.

    Args:
        logdensity: `logdensity(draw, parameters)`, up to any function of the parameters alone. Its
            support must not depend on them.
        parameters: The values at which the draws were sampled, as an array or a pytree.

    Returns:
        An `Estimate` whose fields have the structure of `parameters`. Each parameter's derivative
        is shaped like the output of `f`, followed by that parameter's own axes.

    Example:
        ```python
        cvjax.sensitivity(jnp.exp, draws, lambda x, a: jnp.sum(a * x - jnp.exp(x)), 3.0).value
        ```
    """
    if is_run(draws, (None,), {}, {}):
        raise TypeError(
            "`draws` is a run, and `sensitivity` takes plain draws. For the sensitivity of a run "
            "to its prior, use `summary(run, sensitivity=True)`."
        )
    if not callable(logdensity):
        raise TypeError("`logdensity` must be a function of one draw and of the `parameters`.")
    parameters = jax.tree.map(_as_parameter, as_arrays(parameters, "parameters"))

    def slope(draw: PyTree) -> PyTree:
        return value_and_gradient(lambda at: logdensity(draw, at), parameters)[1]

    given = {"chains": chains, "log_weights": log_weights, "diverging": diverging, "period": period}
    source = read_source(draws, lambda draw: logdensity(draw, parameters), **given)
    source = source.with_superchains(superchains)
    estimator = Estimator(source, method, split, key, on_failure(fallback)).using(keeps_value=True)
    values, slopes = source.quantities(f), source.quantities(slope, "logdensity")
    output, inner = values.layout, Layout.of(parameters, 0)
    both = values.beside(slopes, "f`, or the derivative of `logdensity")
    reply = estimator.ask(Sensitivities(inner.size), both.in_range())
    reply.announce([f"d {f} / d {t}" for f in output.names("f") for t in inner.names("parameters")])
    return delivered(reshaped(reply.result, lambda x: output.unflatten_pairs(x, inner)))


def _as_parameter(array: Any) -> Any:
    if array.dtype == bool:
        raise TypeError("`parameters` must hold real numbers, not booleans.")
    if namespace(array) is np and not np.isfinite(array).all():
        raise ValueError("`parameters` holds NaN or infinity.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0
