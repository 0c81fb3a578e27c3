"""The derivative of an estimate from draws, by one rule. No method's fit is differentiated.

Let s be the derivative of log p in the parameters, less its mean. For any control c that has mean
zero at all values of the parameters,

    d E[f] = E[df] + Cov(f, s) = E[df - dc + (f - c - E[f]) s].

The right side is an expectation too, so it gets a second control. Both controls are least-squares
fits on one basis, without the fold that they correct, so that small batches leave almost no bias.

Least squares is linear in its response. So the second fit only gives each draw a factor, the same
for every parameter, and reverse mode costs one pass over the draws for any number of parameters.

The sample's weights carry s: `flatten` adds log p less its constant value to their logs. With
scores in place of a log-density, s comes from the user's `log_weights` alone. The functions below
return sums whose derivatives are the estimates, and whose values mean nothing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from cvjax._bases.polynomial import PolynomialBasis, count_terms, polynomial_basis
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
# The first fit has failed if it multiplies the variance by more than this, as with few effective
# draws. With a limit of 1, the choice would often turn on chance, and so bias the derivative.
_HARM = 2

_STILL = (
    "The scores depend on what is being differentiated, but the draws and `log_weights` do not, so "
    "the derivative of the expectation is unknown. Pass `logdensity` in place of `score`."
)


def tangents(method: AbstractMethod, sample: Sample) -> Float[Array, "2 k"]:
    """Zeros, whose derivatives are those of the controlled and the plain means of the values."""
    return _zeros(functools.partial(_basis, method), sample)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zeros(basis_of: Any, sample: Sample) -> Float[Array, "2 k"]:
    return jnp.zeros((2, sample.integrands), sample.weights.dtype)


@functools.partial(_zeros.defjvp, symbolic_zeros=True)
def _rule(basis_of: Any, primals: Any, directions: Any) -> tuple[Array, Array]:
    (sample,), (direction,) = primals, directions
    if (
        _is_zero(direction.shifted)
        and _is_zero(direction.weights)
        and not _is_zero(direction.scores)
    ):
        raise TypeError(_STILL)
    # As a draw crosses the cut of an angle's chart, the controls have an infinite slope.
    crosses_cut = sample.chart is not None and not _is_zero(direction.shifted)
    direction = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype) if _is_zero(x) else x, direction)

    def sums(sample: Sample) -> Array:
        basis, plain = basis_of(constant(sample)), _plain(sample)
        if basis is None or crosses_cut:
            return jnp.stack([plain, plain])
        controlled, harmless = _twice_controlled(basis, sample)
        return jnp.stack([jnp.where(harmless, controlled, plain), plain])

    with jax.default_matmul_precision("highest"):
        return _zeros(basis_of, sample), jax.jvp(sums, (sample,), (direction,))[1]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _basis(method: AbstractMethod, sample: Sample) -> Basis | None:
    """The method's own basis, if least squares can fit it, and otherwise polynomials or None."""
    own = method._linear_basis(sample)
    if own is not None and _DRAWS_PER_GIVEN * own.size <= sample.size:
        return own if own.size else None
    scored = method.scored_coordinates(sample.dimension)
    most = min(sample.size // _DRAWS_PER_TERM, _MOST_TERMS)
    order = max(q for q in range(_HIGHEST_ORDER + 1) if count_terms(len(scored), q) <= most)
    return polynomial_basis(sample, order, scored) if order and scored else None


def _plain(sample: Sample) -> Float[Array, " k"]:
    """A sum whose derivative is the plain estimate. Each fold is centred at the others' mean.

    That raises the covariance by a share of 1 / n, and centring s at its own mean lowers it as
    much.
    """
    folds = default_folds(sample)
    shares = fold_weights(sample, folds)
    sums = batch_sums(sample.values, sample, folds).sum(1)
    return sums.sum(0) - shares @ constant(means_without(sums, shares))


def _twice_controlled(basis: Basis, sample: Sample) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """The sum over folds b of sum_i w_i a_bi (f_i - m_b - u_i . beta_b), and whether to use it.

    Here u is the basis, and the first fit gives m_b and beta_b. The factor a_bi is 1 within fold b.
    Outside it, a_bi subtracts the second fit's control. With t_b the sum of w u over fold b, and
    the other sums over the other folds,

        a_bi = -(u_i - mean(u)) . inv(cov(u, u)) t_b / sum(w).
    """
    folds, p, k = default_folds(sample), basis.size, sample.integrands
    moments = Regression(basis, constant(sample)).summarise(folds).moments

    def fit(others: Moments, own: Moments) -> tuple[Array, ...]:
        (gram, cross), (control_means, value_means) = others.covariances(), others.means
        right = jnp.c_[cross, safe_divide(own.cross[:, 0], others.weight)]
        beta, slope = jnp.split(solve_semidefinite(gram, right), [k], 1)
        error = own.squared_errors(value_means - control_means @ beta, beta.T)
        # The user's controls may have mean zero only at these parameters, so they cannot be c.
        beta = beta if isinstance(basis, PolynomialBasis) else 0 * beta
        return value_means - control_means @ beta, beta, slope[:, 0], control_means @ slope, error

    fits = moments.map_training_sets(fit, moments, whole=False)
    intercepts, betas, slopes, offsets, errors = fits

    def sums(rows: Sample, fold: Array) -> tuple[tuple[Array, ...], None]:
        controls, inside = basis(rows), jnp.arange(folds.count)[:, None] == fold
        # The second control is held at the present parameters. The first varies, to give dc.
        factors = jnp.where(inside, 1, offsets - slopes @ constant(controls)) * rows.weights
        return (factors.sum(1), factors @ controls.T, factors @ rows.values), None

    parts, _ = sweep(sums, sample, folds, p + k, fold=folds.labels())
    ones, controls, values = (x.sum(0) for x in parts)
    total = values.sum(0) - ones @ intercepts - jnp.einsum("bp,bpk->k", controls, betas)
    # Uneven weights are worth 1 / sum(w^2) draws.
    enough = _DRAWS_PER_GIVEN * p * (sample.weights @ sample.weights) <= 1 + 1e-3
    return total, enough & (errors.sum(0) <= _HARM * moments.squares.sum(0))
