"""Controlled thermodynamic integration and SMC, after South et al. (2023)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.estimate import estimate, estimate_log
from cvjax._bases.given import bind
from cvjax._inputs.gather import tested_coordinates
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit, CrossFit
from cvjax._numerics.linalg import epsilon, safe_divide
from cvjax._results.estimate import Estimate
from cvjax._runtime.arrays import constant, is_traced
from cvjax.evidence._dependence import memory, variance_of_sum
from cvjax.evidence._populations import Populations
from cvjax.evidence._quadrature import rule, rule_error
from cvjax.evidence._result import Evidence
from cvjax.evidence._schedule import Schedule

Function = Callable[[PyTree], Any]

# A fit that is averaged over its own draws has a small bias. Over T temperatures the biases add up
# as T, and the errors only as its square root, so cross-fit by default.
_SPLIT = CrossFit()


def thermodynamic(
    draws: PyTree,
    temperatures: ArrayLike,
    loglikelihood: Function | ArrayLike,
    logprior: Function | None = None,
    *,
    loglikelihood_score: Function | PyTree | None = None,
    logprior_score: Function | PyTree | None = None,
    order: int = 2,
    log_weights: ArrayLike | None = None,
    schedule: Schedule | ArrayLike | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    key: PRNGKeyArray | None = None,
    fallback: bool = True,
) -> Evidence:
    """Estimate the log evidence by thermodynamic integration (Oates et al., 2016).

    It integrates the mean log-likelihood over the temperature.

    Args:
        draws: An array or pytree with the leading axes (temperature, particle).
        temperatures: Rising from 0, the prior, to 1, the posterior. They may be traced, and may end
            with repeats of the 1, whose populations are ignored.
        loglikelihood: A function of one draw, or its values.
        logprior: A function of one draw, up to a constant.
        loglikelihood_score: Stored gradients of the log-likelihood, in place of autodiff.
        logprior_score: The same for the log prior.
        order: 1 for the trapezoid rule. 2 corrects that rule with the curve's slopes, which are the
            variances of the log-likelihood.
        log_weights: The particles' log weights, shaped (temperature, particle).
        schedule: Other temperatures, such as those of `expand_temperatures`. Each is reached by
            reweighting the population below it.
        method: As for `cvjax.estimate`. One compilation serves all temperatures.
        split: The default is `CrossFit()` for every method, since the small biases of `Combined`
            add up over the temperatures.
        key: As for `cvjax.estimate`.
        fallback: As for `cvjax.estimate`, at each temperature.

    Returns:
        An `Evidence`, whose `value` is the log evidence and `stderr` its error, which includes an
        estimate of the error of quadrature.

    Example:
        ```python
        t = np.linspace(0, 1, 8)
        x = np.random.default_rng(0).normal(size=(8, 200)) / np.sqrt(1 + t)[:, None]
        cvjax.evidence.thermodynamic(x, t, lambda x: -(x**2) / 2, lambda x: -(x**2) / 2)
        ```
    """
    if order not in (1, 2):
        raise ValueError(f"`order` must be 1 or 2, not {order!r}.")
    scores = loglikelihood_score, logprior_score
    options = log_weights, schedule, _needs_scores(method)
    data = Populations(draws, temperatures, loglikelihood, logprior, scores, *options)
    split, weights = _SPLIT if split is None else split, rule(data.temperatures, order)

    def at(values: Array, weights: Any, **inputs: Any) -> tuple[Estimate, Any]:
        shares = jax.nn.softmax(inputs["log_weights"])
        centre = jax.lax.stop_gradient((shares * jnp.where(shares > 0, values, 0)).sum())
        centred = values - centre
        variance = (shares * jnp.where(shares > 0, centred, 0) ** 2).sum()
        # The second integrand is this temperature's whole term in the rule, so that its error
        # includes the covariance of the mean and the variance.
        both = jnp.stack([centred, weights[0] * centred + weights[1] * centred**2], 1)
        result = estimate(both, method=method, split=split, fallback=fallback, **inputs)
        return result, (centre, variance)

    each, (centres, variances) = data.each(at, weights, key)
    terms = each.value[:, 0] + centres, each.stderr[:, 0], each.plain[:, 0] + centres

    def total(means: Array) -> Array:
        return (means[:, 1] + weights[:, 0] * centres - weights[:, 1] * means[:, 0] ** 2).sum()

    return _evidence(
        data,
        (total(each.value), total(each.plain)),
        (each.stderr[:, 1], each.plain_stderr[:, 1], each.dof[:, 1]),
        terms,
        np.ones(len(weights)),
        each,
        f"Thermodynamic integration of order {order}",
        rule_error(data.temperatures, order, *jax.lax.stop_gradient((*terms[:2], variances))),
    )


def smc(
    draws: PyTree,
    temperatures: ArrayLike,
    loglikelihood: Function | ArrayLike,
    logprior: Function | None = None,
    *,
    loglikelihood_score: Function | PyTree | None = None,
    logprior_score: Function | PyTree | None = None,
    log_weights: ArrayLike | None = None,
    schedule: Schedule | ArrayLike | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    key: PRNGKeyArray | None = None,
    fallback: bool = True,
) -> Evidence:
    """Estimate the log evidence as SMC does, from its ratios between successive temperatures.

    Unlike `thermodynamic`, it has no quadrature bias. The arguments are the same, without `order`.

    Returns:
        An `Evidence`, whose `value` is the log evidence and `stderr` its error.

    Example:
        ```python
        t = np.linspace(0, 1, 8)
        x = np.random.default_rng(0).normal(size=(8, 200)) / np.sqrt(1 + t)[:, None]
        cvjax.evidence.smc(x, t, lambda x: -(x**2) / 2, lambda x: -(x**2) / 2)
        ```
    """
    scores = loglikelihood_score, logprior_score
    options = log_weights, schedule, _needs_scores(method)
    data = Populations(draws, temperatures, loglikelihood, logprior, scores, *options)
    split = _SPLIT if split is None else split

    def at(values: Array, step: Any, **inputs: Any) -> tuple[Estimate, None]:
        return estimate_log(
            step * values, method=method, split=split, fallback=fallback, **inputs
        ), None

    steps = data.temperatures[1:] - data.temperatures[:-1]
    each, _ = data.each(at, steps, key)
    return _evidence(
        data,
        (each.value.sum(), each.plain.sum()),
        (each.stderr, each.plain_stderr, each.dof),
        (each.value, each.stderr, each.plain),
        steps,
        each,
        "SMC",
    )


def _needs_scores(method: AbstractMethod | None) -> Callable[[int], bool]:
    if not isinstance(method, AbstractMethod):
        return lambda _: True
    return lambda d: bool(tested_coordinates(method.scored_coordinates(d), bind(method)[1], d))


def _evidence(
    data: Populations,
    totals: Any,
    errors: Any,
    terms: Any,
    shares: Any,
    each: Estimate,
    name: str,
    quadrature: Any = 0.0,
) -> Evidence:
    """Combine the temperatures' estimates and errors into an `Evidence`.

    Any origin that was taken out of the log-likelihood is added back, times `shares` for the terms.
    """
    stderr, plain_stderr, dof = errors
    # Temperatures that only pad have no degrees of freedom, and belong to no population.
    sharing = (jnp.arange(len(data.given))[:, None] == data.source[: len(dof)]) & (dof != 0)
    ours, plain = ((sharing * error).sum(1) for error in (stderr, plain_stderr))
    least_dof = jnp.where(sharing, dof, jnp.inf).min(1)
    shares_of_variance = safe_divide(ours**2, (ours**2).sum())
    dof = jnp.maximum(safe_divide(1, (shares_of_variance**2 / least_dof).sum()), 1)
    count = len(data.given)
    links = memory(*constant((data.values[:count], data.log_weights[:count], data.given)))
    # The part of an error that comes from beyond the last draw is about 1 / sqrt(dof) of it: see
    # `with_shared_fits`. Similar targets miss their tails in the same way, so those parts add up.
    ours = variance_of_sum(ours, links, ours / least_dof**0.5)
    plain = variance_of_sum(plain, links, 0 * plain)
    totals, terms = (list(map(jnp.asarray, x)) for x in (totals, terms))
    # The log-likelihoods, the terms and their sum are each rounded.
    rounding = epsilon(totals[0]) * jax.lax.stop_gradient(abs(totals[1]))
    least = jnp.hypot(rounding, quadrature)
    stderr, plain_stderr = (jnp.hypot(x**0.5, least) for x in (ours, plain))
    if data.origin is not None:

        def restored(x: Any, share: Any) -> Any:
            return (x if is_traced(x) else np.asarray(x, float)) + share * float(
                np.asarray(data.origin)
            )

        totals = [restored(x, 1) for x in totals]
        terms[::2] = [restored(x, shares) for x in terms[::2]]
    found = {key: jnp.any(flags) for key, flags in each.findings.items()}
    fields = totals[0], stderr, totals[1], plain_stderr, dof, jnp.asarray(data.temperatures)
    return Evidence(*fields, *terms, method=f"{name}, {each.method}", findings=found)
