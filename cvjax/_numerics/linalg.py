"""Small numerical tools that stay finite on degenerate input."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._numerics.lapack import cholesky, solve_factored, solve_lower, solve_positive

# sqrt(pi / 2), to the digits that stored control variates were made with.
_MEAN_DEVIATION_TO_SD = 1.2533


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, or zero where `bottom` is, with a finite derivative."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), 0)


def safe_sqrt(array: Array) -> Array:
    """The square root, with a derivative of zero at zero. Rounding below zero gives zero."""
    empty = array <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, array)))


def location_and_scale(
    array: Float[Array, "n d"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The mean and spread of each column, as constants.

    The spread is the mean absolute deviation, scaled to be a Gaussian's standard deviation: unlike
    a square, it cannot overflow. A column that never moves gets its own value and exactly zero.
    """
    array, weights = jax.lax.stop_gradient((array, weights))
    mean, present = weights @ array, weights[:, None] > 0
    # One joint reduction holds no array of the size of the input.
    low, high, deviation = jax.lax.reduce(
        (
            jnp.where(present, array, jnp.inf),
            jnp.where(present, array, -jnp.inf),
            weights[:, None] * jnp.abs(array - mean),
        ),
        tuple(array.dtype.type(start) for start in (jnp.inf, -jnp.inf, 0)),
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1]), a[2] + b[2]),
        (0,),
    )
    return jnp.where(low == high, low, mean), jnp.where(
        low < high, _MEAN_DEVIATION_TO_SD * deviation, 0
    )


@jax.custom_jvp
def jittered_cholesky(
    matrix: Float[Array, "p p"], least: Array | float
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """The factor of `matrix + ridge * I`, and that ridge, which counts as a constant.

    The ridge starts at `least` and grows tenfold until the factorisation succeeds.
    """
    least = jnp.asarray(least, matrix.dtype)

    def attempt(tries: Array, ridge: Array) -> tuple[Array, Array, Array]:
        shifted = jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + ridge, matrix)
        # A loop would copy LAPACK's columns into rows, unless it carries the transpose.
        return tries + 1, ridge, cholesky(shifted).T

    _, ridge, upper = jax.lax.while_loop(
        lambda state: (state[0] < 16) & ~jnp.all(jnp.diagonal(state[2]) > 0),
        lambda state: attempt(state[0], jnp.maximum(10 * state[1], epsilon(matrix))),
        attempt(jnp.array(0), least),
    )
    return upper.T, ridge


@jittered_cholesky.defjvp
def _jittered_cholesky_jvp(primals: Any, tangents: Any) -> Any:
    factor, ridge = jittered_cholesky(*primals)
    inner = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    lower = jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2
    return (factor, ridge), (factor @ lower, jnp.zeros_like(ridge))


def solve_semidefinite(
    matrix: Float[Array, "p p"], right: Float[Array, "p k"], steps: int = 2
) -> tuple[Float[Array, "p k"], Float[Array, ""]]:
    """Solve a semidefinite system A x = b, and give the least squared pivot at unit diagonal.

    It is iterated Tikhonov regularisation, x += inv(A + ridge I) (b - A x). A ridge at the level of
    rounding picks a small solution where there are many. Iterating removes its bias elsewhere, and
    carries the derivative, which the constant factor does not.
    """
    unit = safe_divide(1, safe_sqrt(jax.lax.stop_gradient(jnp.diagonal(matrix))))[:, None]
    scaled, target = unit * matrix * unit.T, unit * right
    factor, _ = jittered_cholesky(
        jax.lax.stop_gradient(scaled), 4 * len(matrix) ** 0.5 * epsilon(matrix)
    )

    def improve(solution: Array, _: None) -> tuple[Array, None]:
        return solution + solve_factored(factor, target - scaled @ solution), None

    solution, _ = jax.lax.scan(improve, jnp.zeros_like(target), length=steps)
    return unit * solution, jnp.where(unit[:, 0] > 0, jnp.diagonal(factor) ** 2, 1).min(initial=1)


def solve_small(
    matrix: Float[Array, "*batch p p"], right: Float[Array, "*batch p k"]
) -> Float[Array, "*batch p k"]:
    """Solve many small positive definite systems.

    Gauss-Jordan elimination runs across the whole batch at once. For up to about 24 unknowns, that
    is faster than a call to LAPACK for each.
    """
    size = matrix.shape[-1]
    if size > 24:
        return solve_positive(matrix, right)

    def eliminate(pivot: Array, table: Array) -> Array:
        row = table[pivot] / table[pivot, pivot]
        is_pivot = (jnp.arange(size) == pivot)[:, None, None]
        return jnp.where(is_pivot, row, table - table[:, pivot, None] * row)

    def solve(_: Any, right: Array) -> Array:
        table = jnp.concatenate([matrix, right], -1)
        table = jnp.moveaxis(table.reshape(-1, *table.shape[-2:]), 0, -1)
        solution = jax.lax.fori_loop(0, size, eliminate, table)[:, size:]
        return jnp.moveaxis(solution, -1, 0).reshape(right.shape)

    return jax.lax.custom_linear_solve(lambda x: matrix @ x, right, solve, symmetric=True)
