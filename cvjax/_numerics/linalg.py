"""Small numerical tools that stay finite on degenerate input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._numerics.lapack import cholesky, solve_factored, solve_lower
from cvjax._runtime.arrays import constant, namespace, repeat, while_loop, with_diagonal

# sqrt(pi / 2), to the digits that stored control variates were made with.
_MEAN_DEVIATION_TO_SD = 1.2533


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, or zero where `bottom` is, with a finite derivative."""
    xp = namespace(top, bottom)
    return xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1), 0)


def safe_sqrt(array: Array) -> Array:
    """The square root, with a derivative of zero at zero. Rounding below zero gives zero."""
    xp, empty = namespace(array), array <= 0
    return xp.where(empty, 0, xp.sqrt(xp.where(empty, 1, array)))


def softmax(logs: Array) -> Array:
    """Along the last axis."""
    shares = namespace(logs).exp(logs - logs.max(-1, keepdims=True))
    return shares / shares.sum(-1, keepdims=True)


def location_and_scale(
    array: Float[Array, "n d"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The mean and spread of each column, as constants.

    The spread is the mean absolute deviation, scaled to be a Gaussian's standard deviation: unlike
    a square, it cannot overflow. A column that never moves gets its own value and exactly zero.
    """
    xp, (array, weights) = namespace(array, weights), constant((array, weights))
    # Subtract the heaviest row, so that a constant column becomes exactly zero. A product picks
    # that row, since indexing would gather sharded rows on one device.
    first = (xp.arange(len(weights)) == xp.argmax(weights)) @ array
    offset = weights @ (shifted := array - first)
    shifted -= offset
    return first + offset, _MEAN_DEVIATION_TO_SD * (weights @ xp.abs(shifted))


def jittered_cholesky(
    matrix: Float[Array, "p p"], least: Array | float
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """The factor of `matrix + ridge * I`, and that ridge, which counts as a constant.

    The ridge starts at `least` and grows tenfold until the factorisation succeeds.
    """
    return (_jittered if namespace(matrix) is np else _differentiable)(matrix, least)


def _jittered(matrix: Array, least: Array | float) -> tuple[Array, Array]:
    xp = namespace(matrix)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, ridge, _ = state
        ridge = xp.where(tries > 0, xp.maximum(10 * ridge, epsilon(matrix)), ridge)
        shifted = with_diagonal(xp.array(matrix), xp.diagonal(matrix) + ridge)
        # A loop would copy LAPACK's columns into rows, unless it carries the transpose.
        return tries + 1, ridge, cholesky(shifted).T

    def is_needed(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] == 0) | ((state[0] < 16) & ~xp.all(xp.diagonal(state[2]) > 0))

    # The first attempt is in the loop too, so that it is compiled once.
    start = xp.asarray(0), xp.asarray(least, matrix.dtype), matrix
    _, ridge, upper = while_loop(is_needed, attempt, start)
    return upper.T, ridge


_differentiable = jax.custom_jvp(_jittered)


@_differentiable.defjvp
def _jittered_cholesky_jvp(primals: Any, tangents: Any) -> Any:
    factor, ridge = _differentiable(*primals)
    inner = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    lower = jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2
    return (factor, ridge), (factor @ lower, jnp.zeros_like(ridge))


def semidefinite_solver(
    matrix: Float[Array, "p p"],
) -> tuple[Callable[[Array], Array], Float[Array, ""]]:
    """The map from b to an x with A x = b, and the least squared pivot at unit diagonal.

    It is iterated Tikhonov regularisation, x += inv(A + ridge I) (b - A x). A ridge at the level of
    rounding picks a small solution where there are many. Iterating removes its bias elsewhere, and
    carries a stream's derivative, which the constant factor does not.
    """
    xp = namespace(matrix)
    unit = safe_divide(1, safe_sqrt(constant(xp.diagonal(matrix))))[:, None]
    scaled = unit * matrix * unit.T
    factor, _ = jittered_cholesky(constant(scaled), 4 * len(matrix) ** 0.5 * epsilon(matrix))

    def solve(right: Float[Array, "p k"]) -> Float[Array, "p k"]:
        target, start = unit * right, xp.zeros_like(right)
        return unit * repeat(2, lambda x: x + solve_factored(factor, target - scaled @ x), start)

    return solve, xp.where(unit[:, 0] > 0, xp.diagonal(factor) ** 2, 1).min(initial=1)


def solve_semidefinite(
    matrix: Float[Array, "p p"], right: Float[Array, "p k"]
) -> Float[Array, "p k"]:
    return semidefinite_solver(matrix)[0](right)
