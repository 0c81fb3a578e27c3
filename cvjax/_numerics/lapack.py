"""Factorisations and solves that hand LAPACK one matrix at a time, under `jax.vmap` too.

On a CPU, jaxlib 0.10 splits a batch of matrices over its thread pool and waits for them, from a
thread of that pool. Once every thread does so, the program hangs: two cores or virtual devices are
enough. So nothing else in cvjax calls `jnp.linalg` or `jax.scipy.linalg` to factorise or solve.

NumPy arrays go to `host.py`. Below, a constant matrix is one that no derivative passes through.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from cvjax._numerics import host
from cvjax._runtime.arrays import namespace


def _on_numpy(other: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Call the `other` function instead if the arrays are NumPy's."""

    def decorate(device: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(device)
        def call(*arrays: Any, **options: Any) -> Any:
            return (other if namespace(*arrays) is np else device)(*arrays, **options)

        return call

    return decorate


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function(matrix, *right_sides)` loop over any batch axes on a CPU."""

    def loop(*arrays: Array) -> Any:
        flat = [jax.lax.collapse(array, 0, array.ndim - 2) for array in arrays]
        outputs = jax.lax.map(lambda each: function(*each), flat)
        return jax.tree.map(lambda x: x.reshape(arrays[0].shape[:-2] + x.shape[1:]), outputs)

    @custom_vmap
    def call(*arrays: Array) -> Any:
        if arrays[0].ndim == 2:
            return function(*arrays)
        return jax.lax.platform_dependent(*arrays, cpu=loop, default=function)

    @call.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if batched[0]:
            outputs = call(
                *(x if b else jax.lax.broadcast(x, [size]) for x, b in zip(arrays, batched))
            )
            return outputs, jax.tree.map(lambda _: True, outputs)
        # One matrix serves the whole batch, as more right-hand sides.
        right = jnp.moveaxis(arrays[1], 0, -1)
        solution = call(arrays[0], jax.lax.collapse(right, right.ndim - 2))
        return jnp.moveaxis(solution.reshape(right.shape), -1, 0), True

    return call


@_on_numpy(host.cholesky)
def cholesky(matrix: Float[Array, "p p"], overwrite: bool = False) -> Float[Array, "p p"]:
    """The lower factor of a constant matrix, or NaN if it is not positive definite.

    Only the upper triangle is read. If NumPy may `overwrite`, the factor is the matrix's transpose,
    and only its lower triangle means anything.
    """
    # The transpose has the layout that LAPACK wants.
    return _one_at_a_time(lambda x: jax.lax.linalg.cholesky(x.mT, symmetrize_input=False))(matrix)


@_on_numpy(host.eigh)
@_one_at_a_time
def eigh(matrix: Float[Array, "*batch p p"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a constant matrix."""
    return tuple(jnp.linalg.eigh(matrix))


@_on_numpy(host.solve_lower)
@functools.partial(jax.jit, static_argnames="transpose")
def solve_lower(
    lower: Float[Array, "p p"], right: Float[Array, "p k"], transpose: bool = False
) -> Float[Array, "p k"]:
    """`inv(lower) @ right`, or the same with the transpose of `lower`."""

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        solve = functools.partial(
            jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose
        )
        return lambda _, right: _one_at_a_time(solve)(lower, right)

    def multiply(x: Array) -> Array:
        return (jnp.tril(lower).T if transpose else jnp.tril(lower)) @ x

    return jax.lax.custom_linear_solve(multiply, right, solver(transpose), solver(not transpose))


@_on_numpy(host.invert_lower)
def invert_lower(lower: Float[Array, "p p"]) -> Float[Array, "p p"]:
    return solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))


def solve_factored(factor: Float[Array, "p p"], right: Float[Array, "p k"]) -> Float[Array, "p k"]:
    """`inv(factor @ factor.T) @ right`."""
    return solve_lower(factor, solve_lower(factor, right), transpose=True)


@_on_numpy(host.solve)
def solve_positive(
    matrix: Float[Array, "*batch p p"], right: Float[Array, "*batch p k"]
) -> Float[Array, "*batch p k"]:
    """`inv(matrix) @ right`, for a matrix that is positive definite. A singular one gives NaN."""

    @_one_at_a_time
    def solve(matrix: Array, right: Array) -> Array:
        factor = jax.lax.linalg.cholesky(matrix.mT, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), right)

    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, right: solve(matrix, right), symmetric=True
    )


@_on_numpy(host.solve_among)
def solve_among(
    matrix: Float[Array, "*batch p p"], right: Float[Array, "*batch p k"], used: Bool[Array, " p"]
) -> Float[Array, "*batch p k"]:
    """`solve_positive` for the unknowns that are `used`. The others are zero."""
    identity = jnp.eye(len(used), dtype=matrix.dtype)
    matrix = jnp.where(used[:, None] & used, matrix, identity)
    return solve_positive(matrix, jnp.where(used[:, None], right, 0))


@_on_numpy(host.solve)
@_one_at_a_time
def solve(
    matrix: Float[Array, "*batch p p"], right: Float[Array, "*batch p k"]
) -> Float[Array, "*batch p k"]:
    """`inv(matrix) @ right` for constants, even if rounding has made the matrix indefinite."""
    return jnp.linalg.solve(matrix, right)


@_on_numpy(np.linalg.qr)
def qr(matrix: Float[Array, "n p"]) -> tuple[Float[Array, "n p"], Float[Array, "p p"]]:
    """The thin factorisation. Its derivative needs independent columns."""
    return _qr(matrix)


@jax.custom_jvp
def _qr(matrix: Array) -> tuple[Array, Array]:
    return _one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))(matrix)


@_qr.defjvp
def _qr_jvp(primals: Any, tangents: Any) -> Any:
    basis, upper = qr(*primals)
    moved = solve_lower(upper.T, tangents[0].T).T
    inside = basis.T @ moved
    below = jnp.tril(inside, -1)
    stretch = inside - below + below.T
    return (basis, upper), (moved - basis @ stretch, stretch @ upper)


@_one_at_a_time
def qr_upper(matrix: Float[Array, "*batch n p"]) -> Float[Array, "*batch _ p"]:
    """The R of a constant matrix's QR factorisation, in half the time of Q and R."""
    return jnp.linalg.qr(matrix, mode="r")
