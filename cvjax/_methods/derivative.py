"""The one rule for the derivative of an estimate. No derivative passes through a method's fit.

With s the derivative of log p, less its mean, and c any control that has mean zero at all values of
the parameters,

    d E[f] = E[df] + Cov(f, s) = E[df - dc + (f - c - E[f]) s].

That is an expectation again, so it gets a control of its own. Both controls are least-squares fits
on one basis, without the fold that they correct, so that small batches leave no bias to speak of.

Least squares is linear in what it fits. So the second fit only gives each draw a factor, the same
for every parameter, and reverse mode costs one pass over the draws however many those are.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._bases.polynomial import count_terms, polynomial_basis
from cvjax._bases.regression import Basis, Moments, Regression
from cvjax._data.folds import batch_sums, default_folds, fold_weights, means_without, sweep
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod
from cvjax._numerics.linalg import safe_divide, solve_semidefinite
from cvjax._runtime.arrays import constant

# A fit of p controls to n draws multiplies the variance that it leaves by about n / (n - p). That
# may be 2 for a basis that the user chose, and 1.1 for one that is chosen here.
_DRAWS_PER_GIVEN, _DRAWS_PER_TERM = 2, 10
# These bound the cost, which grows as the square of the terms, and the error in the tails.
_MOST_TERMS, _HIGHEST_ORDER = 300, 3


def tangents(method: AbstractMethod, sample: Sample) -> Float[Array, "2 k"]:
    """Zeros, whose derivatives are those of the controlled and the plain means of the values."""
    return _zeros(functools.partial(_basis, method), sample)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zeros(basis_of: Any, sample: Sample) -> Float[Array, "2 k"]:
    return jnp.zeros((2, sample.integrands), sample.weights.dtype)


@_zeros.defjvp
def _rule(basis_of: Any, primals: Any, directions: Any) -> tuple[Array, Array]:
    def means(sample: Sample) -> Array:
        basis, plain = basis_of(constant(sample)), _plain(sample)
        return jnp.stack([plain if basis is None else _twice_controlled(basis, sample), plain])

    with jax.default_matmul_precision("highest"):
        return _zeros(basis_of, *primals), jax.jvp(means, primals, directions)[1]


def _basis(method: AbstractMethod, sample: Sample) -> Basis | None:
    """The method's own, if it has one that least squares can fit, and otherwise polynomials."""
    own = method._linear_basis(sample)
    if own is not None and _DRAWS_PER_GIVEN * own.size <= sample.size:
        return own if own.size else None
    scored = method.scored_coordinates(sample.dimension)
    most = min(sample.size // _DRAWS_PER_TERM, _MOST_TERMS)
    order = max(q for q in range(_HIGHEST_ORDER + 1) if count_terms(len(scored), q) <= most)
    return polynomial_basis(sample, order, scored) if order and scored else None


def _plain(sample: Sample) -> Float[Array, " k"]:
    """About the mean of the other folds, so that the covariance has no bias of order 1 / n."""
    folds = default_folds(sample)
    shares = fold_weights(sample, folds)
    sums = batch_sums(sample.values, sample, folds).sum(1)
    return sums.sum(0) - shares @ constant(means_without(sums, shares))


def _twice_controlled(basis: Basis, sample: Sample) -> Float[Array, " k"]:
    """The sum over folds b of sum_i w_i a_bi (f_i - m_b - u_i . beta_b), where u is the basis.

    The weights w carry s. The first fit gives m_b and beta_b. The factor a_bi is 1 within the fold,
    and elsewhere it takes off the second fit's control: with t_b the sum of w u over the fold,

        a_bi = -(u_i - mean(u)) . inv(cov(u, u)) t_b / (the weight outside the fold).
    """
    folds = default_folds(sample)
    moments = Regression(basis, constant(sample)).summarise(folds).moments

    def fit(others: Moments, totals: Array) -> tuple[Array, ...]:
        (gram, cross), (control_means, value_means) = others.covariances(), others.means
        right = jnp.c_[cross, safe_divide(totals, others.weight)]
        beta, slope = jnp.split(solve_semidefinite(gram, right), [sample.integrands], 1)
        return value_means - control_means @ beta, beta, slope[:, 0], control_means @ slope

    totals = moments.sums[:, 0, 1 : 1 + basis.size]
    intercepts, betas, slopes, offsets = moments.map_training_sets(fit, totals, whole=False)

    def sums(rows: Sample, fold: Array) -> tuple[tuple[Array, ...], None]:
        controls, inside = basis(rows), jnp.arange(folds.count)[:, None] == fold
        factors = jnp.where(inside, 1, offsets - slopes @ constant(controls)) * rows.weights
        return (factors.sum(1), factors @ controls.T, factors @ rows.values), None

    parts, _ = sweep(sums, sample, folds, basis.size + sample.integrands, fold=folds.labels())
    ones, controls, values = (x.sum(0) for x in parts)
    return values.sum(0) - ones @ intercepts - jnp.einsum("bp,bpk->k", controls, betas)
