"""Accelerated proximal gradient descent on a batch of elastic nets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import divide, epsilon
from .problems import Problem


class Iterate(NamedTuple):
    """Coefficients, and for each problem a bound on the curvature near them."""

    beta: Float[Array, "fits k p"]
    curvature: Float[Array, "fits k 1"]


def at_zero(problem: Problem) -> Iterate:
    return Iterate(jnp.zeros_like(problem.cross), jnp.ones_like(problem.cross[..., :1]))


class _State(NamedTuple):
    beta: Array
    gradient: Array
    last_step: Array
    last_change: Array
    curvature: Array
    age: Array
    done: Array
    steps: Array


def minimise(
    problem: Problem,
    start: Iterate,
    l1: Float[Array, "#fits k 1"],
    l2: Float[Array, "#fits k 1"],
    tolerance: Array | float,
    max_steps: int,
    skip: Bool[Array, "#fits k 1"],
) -> tuple[Iterate, Bool[Array, "fits k 1"]]:
    """Add `l1 |beta|_1 + l2 |beta|^2 / 2` to each loss and minimise. Also say which converged.

    This is FISTA (Beck and Teboulle, 2009), restarted when its momentum points uphill. Unlike
    coordinate descent it is all matrix products, shared by every fold and integrand. The step size
    follows the curvature along the steps taken, which for sparse ones is far below the worst case.
    It stops once the optimality conditions hold to `tolerance` times the penalty's gradient.
    """
    eps = epsilon(start.beta)
    noise = 8 * eps * (1 + jnp.abs(start.beta).sum(-1, keepdims=True))

    def optimal(beta: Array, gradient: Array) -> Array:
        smooth = gradient + l2 * beta
        gap = jnp.where(beta == 0, jnp.abs(smooth) - l1, jnp.abs(smooth + l1 * jnp.sign(beta)))
        allowed = tolerance * (l1 + l2 * jnp.abs(beta).max(-1, keepdims=True)) + noise
        return ~(gap.max(-1, keepdims=True) > allowed)

    def step(state: _State) -> _State:
        momentum = state.age / (state.age + 3)
        ahead = state.beta + momentum * state.last_step
        slope = state.gradient + momentum * state.last_change
        moved = state.curvature * ahead - slope
        beta = (moved - jnp.clip(moved, -l1, l1)) / (state.curvature + l2)
        # The gradient is linear, so only its change is needed. Float32 is enough for that, and
        # twice as fast; its rounding is relative to the step.
        move, stride = beta - ahead, beta - state.beta
        product = problem.hessian(move.astype(jnp.float32)).astype(beta.dtype)
        seen = divide(_dot(move, product), _dot(move, move))
        accept = (seen <= state.curvature) & ~state.done
        gradient = jnp.where(accept, slope + product, state.gradient)
        beta = jnp.where(accept, beta, state.beta)
        return _State(
            beta,
            gradient,
            jnp.where(accept, stride, state.last_step),
            jnp.where(accept, gradient - state.gradient, state.last_change),
            jnp.where(
                state.done,
                state.curvature,
                jnp.maximum(jnp.where(accept, 0.9 * state.curvature, 1.5 * seen), 1e-3),
            ),
            jnp.where(accept, (state.age + 1) * (_dot(move, stride) > 0), state.age),
            state.done | optimal(beta, gradient),
            state.steps + 1,
        )

    def unfinished(state: _State) -> Array:
        return ~state.done.all() & (state.steps < max_steps)

    def restart(state: _State) -> _State:
        gradient = problem.hessian(state.beta) - problem.cross
        state = state._replace(gradient=gradient, done=skip | optimal(state.beta, gradient))
        return jax.lax.while_loop(unfinished, step, state)

    zero, flag = jnp.zeros_like(start.beta), jnp.zeros_like(start.curvature, bool)
    state = _State(
        start.beta, zero, zero, zero, start.curvature, 0 * zero[..., :1], flag, jnp.array(0)
    )
    # A tight tolerance needs a second run from an exact gradient, to clear the summed rounding.
    state = jax.lax.fori_loop(0, 1 + (tolerance < 1e-3), lambda _, state: restart(state), state)
    return Iterate(state.beta, state.curvature), state.done


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)
