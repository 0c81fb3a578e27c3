"""Keep a left-out fold out of the second stage of a joint fit.

Own controls are fitted, for fold b, to a member's residuals e_c on the other folds. But each e_c
comes from a fit that saw fold b. Where draws are few, an extreme draw in b echoes so loudly through
them that the second stage fits it. That biases the estimate, and hides the evidence.

Let S_cb map the values on fold b to their part in the prediction of fold c. Replace those values by
their own prediction, which is to subtract e_b. Then e_c becomes e_c + S_cb e_b, which is free of
fold b, and the products of two columns x and y of residuals are

    sum_(c != b) x_c . y_c + x_b . echo(y)_b + echo(x)_b . y_b,
    echo(e)_b = sum_(c != b) S_cb' (e_c + S_cb e_b / 2).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._fits.problems import without_own_fold
from cvjax._numerics.linalg import safe_divide


class Left(NamedTuple):
    """The table of what a member leaves of some columns, and its echo if that is to be removed."""

    table: Float[Array, "fits k q entries"]
    echo: Float[Array, "folds k q m"] | None


class Echo(NamedTuple):
    """The map from residuals to their echo, where each batch is one draw."""

    matrix: Float[Array, "folds m folds m"]
    weights: Float[Array, "folds m"]

    def of(self, table: Float[Array, "fits k q entries"]) -> Float[Array, "folds k q m"]:
        return jnp.einsum("bicj,ckqj->bkqi", self.matrix, errors(table, self.weights))


def echo_of(effect: Float[Array, "folds m folds entries"], weights: Array) -> Echo:
    """`effect` is that of each draw's value on the table of the control without each fold."""
    effect = safe_divide(effect, weights[..., None, None])
    # The prediction has an intercept, which is the mean of the residuals that the fit saw.
    intercept = safe_divide(1, weights.sum() - weights.sum(1, keepdims=True)) - effect[..., -1:]
    same = jnp.eye(len(weights), dtype=effect.dtype)[:, None, :, None]
    others = (effect[..., :-1] + weights * intercept) * (1 - same)
    twice = jnp.einsum("bicj,blcj->bil", others, others)
    return Echo(others + same * twice[:, :, None] / 2, weights)


def errors(table: Array, weights: Array) -> Float[Array, "folds k q m"]:
    """The residuals on each left-out fold, less the intercept of its fit."""
    return table[:-1, ..., :-1] - weights[:, None, None] * table[:-1, ..., -1:]


def products_without_echo(left: Left, weights: Array) -> Float[Array, "fits k q q"]:
    assert left.echo is not None
    own = errors(left.table, weights)
    cross = jnp.pad(own @ left.echo.mT, ((0, 1), (0, 0), (0, 0), (0, 0)))
    return without_own_fold(own @ own.mT) + cross + cross.mT
