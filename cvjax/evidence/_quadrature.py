"""The rules of thermodynamic integration, and their errors.

The integrand m(t) is the mean log-likelihood. Its slope is the variance v(t), so it never falls.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace

Curve = Float[Array, " temperatures"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def rule(temperatures: Curve, order: int) -> Float[Array, "temperatures 2"]:
    """The weights of m and of v at each temperature."""
    xp = namespace(temperatures)
    steps = xp.pad(xp.diff(temperatures), 1)
    return xp.stack([(steps[1:] + steps[:-1]) / 2, (order - 1) * xp.diff(steps**2) / 12], 1)


def rule_error(
    temperatures: Curve, order: int, means: Curve, stderr: Curve, variances: Curve
) -> Float[Array, ""]:
    """The rule's error: its distance from the integral of a rising curve with the same m and v.

    On a step of length h, with the rise r and u = s (1 - s) for s from 0 to 1, that curve is

        m0 + r (r s^2 + h v0 u) / (r + (h v0 + h v1 - 2 r) u).

    The curve is exact for m = a - b / (t + c), the form that a normal model takes, however long the
    step. Its integral is the trapezoid's, plus h^2 (v0 - v1) / 2 times the mean of r u over the
    same denominator. The rule of order 2 has 1 / 6 in place of that mean, and the rule of order 1
    has 0.
    """
    h, u = temperatures[1:] - temperatures[:-1], (1 - _NODES[:, None] ** 2) / 4
    rise, before, after = jnp.maximum(jnp.diff(means), 0), variances[:-1], variances[1:]
    shares = safe_divide(rise * u, rise + (h * (before + after) - 2 * rise) * u)
    mean = (_WEIGHTS[:, None] / 2 * shares).sum(0)
    gaps = h**2 * (before - after) / 2 * (mean - (order - 1) / 6)
    # Gaps of opposite signs are too rough to be trusted to cancel.
    square = jnp.maximum(gaps.sum() ** 2, (gaps**2).sum())
    # A rise far beyond what the slopes at both ends and chance explain is a change of phase. It may
    # lie anywhere in its step, and a uniform place has the variance h^2 / 12.
    explained = 2 * h * jnp.maximum(before, after) + 3 * jnp.hypot(stderr[:-1], stderr[1:])
    return jnp.sqrt(square + ((h * jnp.maximum(rise - explained, 0)) ** 2).sum() / 12)
