"""A weighted blend of several methods."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._error_bars.batches import Batches
from cvjax._methods.base import AbstractMethod, LeftOut
from cvjax._methods.blend import (
    AbstractBlend,
    blend,
    checked_methods,
    fit_weights,
    pick_best,
    stacked,
)
from cvjax._methods.plain import Plain
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, repeat

# The steps of `convex_weights`. On five members, this many came within 2% of the least error.
_STEPS = 12


class Stack(AbstractBlend):
    """For each integrand, a convex blend of the methods and the plain mean (Breiman, 1996).

    With e_m the out-of-fold residuals of member m, as `Select` measures them, the weights w

        minimise sum((w . e) ** 2), with w >= 0 and sum(w) = 1.

    The weights are then shrunk towards the plain mean if the gain is small.

    Pick it over `Select` when the methods err in different ways. The error bar allows for the
    choice of the weights, and `result.members` has them.

    Args:
        methods: The members besides the plain mean.
    """

    methods: tuple[AbstractMethod, ...]

    def __init__(self, methods: Sequence[AbstractMethod]) -> None:
        self.methods = (Plain(), *checked_methods(methods))

    def _weigh(self, products: Array, usable: Array) -> Array:
        return convex_weights(products, usable)


def stacked_with_plain(
    members: list[LeftOut], values: Batches
) -> tuple[tuple[Array, Array, Array], Float[Array, "members k"]]:
    """Blend the `members` and the plain mean. Return the controls and weights, plain first."""
    xp, first = namespace(values), members[0]
    plain = LeftOut(*map(xp.zeros_like, (first.held_out, first.training_means, first.whole)))
    controls, succeeded = stacked([plain, *members]), xp.ones(len(members) + 1, bool)
    weights = fit_weights(convex_weights, values, *controls[:2], succeeded)
    return blend(*controls, weights), weights[-1].T


def convex_weights(
    products: Float[Array, "*_ m m"], usable: Bool[Array, "*_ m"]
) -> Float[Array, "*_ m"]:
    """Minimise `w @ products @ w` over the simplex. The first member is the plain mean.

    The search starts at the best member, and each step moves weight between the pair that gains the
    most. Unlike a gradient step, this works even if the members' errors differ a millionfold.
    """
    xp, size = namespace(products), products.shape[-1]
    errors = xp.diagonal(products, axis1=-2, axis2=-1)
    sums = errors[..., None] + errors[..., None, :]
    curvature = sums - 2 * products
    # Below this, the difference between two members is rounding.
    reach = safe_divide(1, curvature * (usable[..., None, :] & (curvature > 1e-4 * sums)))

    def move(weights: Array) -> Array:
        gradient = products @ weights[..., None]
        slope = gradient - gradient.mT
        steps = xp.clip(slope * reach, 0, weights[..., None])
        gains = (steps * (2 * slope - steps * curvature)).reshape(*weights.shape[:-1], -1)
        best = xp.argmax(gains, -1, keepdims=True)
        step = xp.take_along_axis(steps.reshape(gains.shape), best, -1)
        return (
            weights
            + step * (best % size == np.arange(size))
            - step * (best // size == np.arange(size))
        )

    weights = repeat(_STEPS, move, pick_best(products, usable))
    # A small gain may be chance, so shrink towards the plain mean as the gain falls. The error is
    # quadratic in the weights, so half a step keeps three quarters of a real gain. On a logistic
    # regression, this raised the worst integrand's gain from 0.61 to 0.85.
    left = (weights[..., None, :] @ products @ weights[..., None])[..., 0]
    shrinkage = xp.clip(safe_divide(left, errors[..., :1]), 0, 1) ** 2
    return weights * (1 - shrinkage) + shrinkage * (np.arange(size) == 0)
