"""A weighted blend of several methods."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._methods.base import AbstractMethod
from cvjax._methods.blend import AbstractBlend, checked_methods, pick_best
from cvjax._methods.plain import Plain
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.public import public


@public("cvjax")
class Stack(AbstractBlend):
    """For each integrand, a convex blend of the methods and the plain mean (Breiman, 1996).

    With e_m the residuals of member m on the folds that it did not see, the weights w

        minimise sum((w . e) ** 2), with w >= 0 and sum(w) = 1.

    Pick it over `Select` when the methods err in different ways. Each fold is corrected with
    weights from the other folds. `result.members` has the weights.

    Args:
        methods: The members besides the plain mean.
    """

    methods: tuple[AbstractMethod, ...]

    def __init__(self, methods: Sequence[AbstractMethod]) -> None:
        self.methods = (Plain(), *checked_methods(methods))

    def _weigh(self, products: Array, usable: Array) -> Array:
        return convex_weights(products, usable)


def convex_weights(products: Float[Array, "m m"], usable: Bool[Array, " m"]) -> Float[Array, " m"]:
    """Minimise `w @ products @ w` over the simplex. The first member is the plain mean.

    From the best member, each step moves weight between the pair that gains the most. Unlike a
    gradient step, that does not care if the members' errors differ a millionfold.
    """
    errors = jnp.diagonal(products)
    curvature = errors[:, None] + errors - 2 * products
    # Below this, the difference between two members is rounding.
    distinct = usable & (curvature > 1e-4 * (errors[:, None] + errors))

    def move(_: int, weights: Array) -> Array:
        gradient = products @ weights
        slope = gradient[:, None] - gradient
        steps = jnp.clip(safe_divide(slope, curvature * distinct), 0, weights[:, None])
        gains = steps * (2 * slope - steps * curvature)
        chosen = jnp.arange(gains.size).reshape(gains.shape) == jnp.argmax(gains)
        moved = steps * chosen
        return weights + moved.sum(0) - moved.sum(1)

    weights = jax.lax.fori_loop(0, 12, move, pick_best(products, usable))
    # A small gain is the likeliest to be chance, and half of the step keeps most of a real one.
    doubt = jnp.clip(safe_divide(weights @ products @ weights, errors[0]), 0, 1) ** 2
    return (weights * (1 - doubt)).at[0].add(doubt)
