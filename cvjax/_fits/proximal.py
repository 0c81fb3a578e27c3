"""Accelerated proximal gradient descent on a batch of elastic nets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._fits.problems import Problem, Screened
from cvjax._numerics.linalg import epsilon, safe_divide

# A round ends before float32 can stall it: after this many steps, or once its gap has shrunk by
# this factor. The gap is the largest violation of the optimality conditions.
_ROUND_STEPS = 500
_ROUND_GAIN = 1e-4


class Iterate(NamedTuple):
    """Coefficients, and for each problem a bound on the curvature near them."""

    beta: Float[Array, "fits k p"]
    curvature: Float[Array, "fits k 1"]


def at_zero(problem: Problem) -> Iterate:
    cross = problem.cross
    return Iterate(jnp.zeros_like(cross), jnp.ones_like(cross[..., :1], jnp.float32))


class _Motion(NamedTuple):
    """What carries over from one round of steps to the next."""

    last_step: Float[Array, "fits k p"]
    last_change: Float[Array, "fits k p"]
    curvature: Float[Array, "fits k 1"]
    age: Float[Array, "fits k 1"]
    steps: Array


def minimise(
    problem: Problem | Screened,
    start: Iterate,
    l1: Float[Array, "*#batch"],
    l2: Float[Array, "*#batch"],
    tolerance: Array | float,
    max_steps: int,
    skip: Bool[Array, "*#batch"],
) -> tuple[Iterate, Bool[Array, "fits k 1"]]:
    """Add `l1 |beta|_1 + l2 |beta|^2 / 2` to each loss and minimise. Also say which converged.

    It stops once the optimality conditions hold to `tolerance` times the penalty's gradient. Each
    round starts from an exact gradient and finds a correction in float32, to move less memory.
    Rounding is then relative to the correction, so the result has all the digits of `start`.
    """
    # Cap the penalties to fit in float32. At the cap, every coefficient is already zero.
    l1, l2 = jnp.minimum(l1, 1e30), jnp.minimum(l2, 1e30)

    def correct(state: tuple[Array, _Motion, Array]) -> tuple[Array, _Motion, Array]:
        beta, motion, done = state
        pull = problem.hessian(beta) - problem.cross + l1 * jnp.sign(beta) + l2 * beta
        size = jnp.abs(beta)
        noise = 8 * epsilon(beta) * (1 + size.sum(-1, keepdims=True))
        allowed = tolerance * (l1 + l2 * size.max(-1, keepdims=True)) + noise
        base, pull, *penalties, allowed = (
            x.astype(jnp.float32) for x in (beta, pull, l1, l2, allowed)
        )
        goal = jnp.where(done, jnp.inf, allowed)
        last = jnp.minimum(motion.steps + _ROUND_STEPS, max_steps)
        shift, motion, gap = _Round(problem, base, *penalties).run(pull, motion, goal, last)
        # No step can mend an infinite gap, and a round that takes none must be the last.
        done = ~(gap > jnp.maximum(goal, 0)) | jnp.isinf(gap)
        return jnp.where(shift == -base, 0, beta + shift), motion, done

    def unfinished(state: tuple[Array, _Motion, Array]) -> Array:
        return ~state[2].all() & (state[1].steps < max_steps)

    zero = jnp.zeros_like(start.beta, jnp.float32)
    motion = _Motion(zero, zero, start.curvature, zero[..., :1], jnp.array(0))
    state = start.beta, motion, jnp.broadcast_to(skip, start.curvature.shape)
    beta, motion, done = jax.lax.while_loop(unfinished, correct, state)
    return Iterate(beta, motion.curvature), done


class _Round(NamedTuple):
    """FISTA (Beck and Teboulle, 2009) on a shift from `base`, restarted when it points uphill.

    Unlike coordinate descent it is all matrix products, shared by every fold and integrand. The
    step size follows the curvature along the steps taken, which for sparse steps is far below the
    largest. `pull` is the gradient of the loss at `base + shift`, plus that of the penalty at
    `base`.
    """

    problem: Problem | Screened
    base: Float[Array, "fits k p"]
    l1: Float[Array, "*#batch"]
    l2: Float[Array, "*#batch"]

    def run(
        self, pull: Array, motion: _Motion, goal: Array, most_steps: Array
    ) -> tuple[Array, _Motion, Array]:
        """The shift, and its gap: within `goal`, unless float32 or the steps ran out first."""
        shift = jnp.zeros_like(pull)
        gap = self._gap(shift, pull)
        goal = jnp.maximum(goal, _ROUND_GAIN * gap)

        def step(state: tuple) -> tuple:
            shift, pull, motion, active = state
            shift, pull, motion = self._step(shift, pull, motion, active)
            return (
                shift,
                pull,
                motion,
                (self._violations(shift, pull) > goal).any(-1, keepdims=True),
            )

        def unfinished(state: tuple) -> Array:
            return state[3].any() & (state[2].steps < most_steps)

        shift, pull, motion, _ = jax.lax.while_loop(
            unfinished, step, (shift, pull, motion, gap > goal)
        )
        return shift, motion, self._gap(shift, pull)

    def _gap(self, shift: Array, pull: Array) -> Float[Array, "fits k 1"]:
        return self._violations(shift, pull).max(-1, keepdims=True)

    def _violations(self, shift: Array, pull: Array) -> Float[Array, "fits k p"]:
        sign = jnp.sign(self.base + shift)
        slope = pull + self.l2 * shift + self.l1 * (sign - jnp.sign(self.base))
        return jnp.abs(slope) - self.l1 * (sign == 0)

    def _step(
        self, shift: Array, pull: Array, motion: _Motion, active: Array
    ) -> tuple[Array, Array, _Motion]:
        _, base, l1, l2 = self
        momentum, curvature = motion.age / (motion.age + 3), motion.curvature
        ahead = shift + momentum * motion.last_step
        slope = pull + momentum * motion.last_change
        free = curvature * ahead - slope
        moved = free + (curvature + l2) * base + l1 * jnp.sign(base)
        shrunk = (free - l1 * (jnp.sign(moved) - jnp.sign(base))) / (curvature + l2)
        new = jnp.where(jnp.abs(moved) > l1, shrunk, -base)
        move, stride = new - ahead, new - shift
        product = self.problem.hessian(move)
        seen = safe_divide(_dot(move, product), _dot(move, move))
        accept = (seen <= curvature) & active
        adapted = jnp.maximum(jnp.where(accept, 0.9 * curvature, 1.5 * seen), 1e-3)
        motion = _Motion(
            jnp.where(accept, stride, motion.last_step),
            jnp.where(accept, slope + product - pull, motion.last_change),
            jnp.where(active, adapted, curvature),
            jnp.where(accept, (motion.age + 1) * (_dot(move, stride) > 0), motion.age),
            motion.steps + 1,
        )
        return jnp.where(accept, new, shift), jnp.where(accept, slope + product, pull), motion


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)
