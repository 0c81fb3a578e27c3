"""Small numerical tools that stay finite on degenerate input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._numerics.lapack import cholesky, solve_factored
from cvjax._runtime.arrays import by_columns, constant, namespace, repeat, while_loop, with_diagonal

# sqrt(pi / 2), to the digits that stored control variates were made with.
_MEAN_DEVIATION_TO_SD = 1.2533


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, or zero where `bottom` is zero, with a finite derivative."""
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
    """The mean and spread of each column, with no derivatives.

    The spread is the mean absolute deviation, scaled to be a Gaussian's standard deviation: unlike
    a square, it cannot overflow. A column that never moves gets its own value and exactly zero.
    """
    xp, (array, weights) = namespace(array, weights), constant((array, weights))
    # Subtract the heaviest row, so that a constant column becomes exactly zero. A product picks
    # that row, since indexing would gather sharded rows on one device.
    heaviest = (xp.arange(len(weights)) == xp.argmax(weights)).astype(array.dtype)

    def of(columns: Array) -> tuple[Array, Array]:
        first = heaviest @ columns
        offset = weights @ (shifted := columns - first)
        shifted -= offset
        return first + offset, _MEAN_DEVIATION_TO_SD * (weights @ xp.abs(shifted))

    return by_columns(of, array)


def jittered_cholesky(
    matrix: Float[Array, "p p"], least: Array | float
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """The Cholesky factor of `matrix + ridge * I`, with no derivative, and the `least_ridge`."""
    xp, matrix = namespace(matrix), constant(matrix)

    def attempt(ridge: Array) -> tuple[Array, None]:
        return cholesky(with_diagonal(xp.array(matrix), xp.diagonal(matrix) + ridge)), None

    return least_ridge(attempt, xp.asarray(least, matrix.dtype), matrix)[:2]


def least_ridge(
    attempt: Callable[[Array], tuple[Array, PyTree]],
    least: Float[Array, ""],
    like: Float[Array, "p p"],
) -> tuple[Float[Array, "p p"], Float[Array, ""], PyTree]:
    """Grow a ridge tenfold from `least`, until `attempt(ridge)` gives a Cholesky factor.

    It returns that factor, the ridge, and the attempt's other output. A compiled loop uses `like`
    as its first factor without reading its values, since a new array would be one more task for
    XLA.
    """
    xp = namespace(least)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, ridge, *_ = state
        ridge = xp.where(tries > 0, xp.maximum(10 * ridge, epsilon(least)), ridge)
        factor, rest = attempt(ridge)
        # A loop would copy LAPACK's columns into rows, unless it carries the transpose.
        return tries + 1, ridge, factor.T, rest

    def is_needed(state: tuple[Any, ...]) -> Array:
        return (state[0] == 0) | ((state[0] < 16) & ~(xp.diagonal(state[2]) > 0).all())

    if xp is np:
        state = step((0, least))
    else:
        # The first attempt is in the loop too, so that it is compiled once.
        state = 0, least, like, jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, least)[1])
    _, ridge, upper, rest = while_loop(is_needed, step, state)
    return upper.T, ridge, rest


def semidefinite_solver(
    matrix: Float[Array, "p p"],
) -> tuple[Callable[[Array], Array], Float[Array, ""]]:
    """A function that solves A x = b, and A's least squared pivot when scaled to unit diagonal.

    The solver is iterated Tikhonov regularisation, x += inv(A + ridge I) (b - A x). A ridge at the
    level of rounding picks a small solution where there are many. Iterating removes the ridge's
    bias elsewhere. It also gives a stream the derivative in A, which the factor does not carry.
    NumPy needs no derivative, and in float64 has almost no bias, so it takes one step.
    """
    xp = namespace(matrix)
    unit = safe_divide(1, safe_sqrt(constant(xp.diagonal(matrix))))[:, None]
    scaled = unit * matrix
    scaled *= unit.T
    factor, _ = jittered_cholesky(scaled, 4 * len(matrix) ** 0.5 * epsilon(matrix))

    def solve(right: Float[Array, "p k"]) -> Float[Array, "p k"]:
        target, start = unit * right, xp.zeros_like(right)
        if xp is np:
            return unit * solve_factored(factor, target)
        return unit * repeat(2, lambda x: x + solve_factored(factor, target - scaled @ x), start)

    return solve, xp.where(unit[:, 0] > 0, xp.diagonal(factor) ** 2, 1).min(initial=1)


def solve_semidefinite(
    matrix: Float[Array, "p p"], right: Float[Array, "p k"]
) -> Float[Array, "p k"]:
    return semidefinite_solver(matrix)[0](right)
