"""Least squares without each fold in turn, from one factorisation, for many responses.

Let X_b be the design on fold b, times the roots of the weights, G = sum_b X_b X_b' and
K_b = inv(G) X_b. By Woodbury's identity, the fit to y without fold b is

    beta_b = (I + K_b A_b X_b') sum_(c != b) K_c y_c,    A_b = inv(I - X_b' K_b).

A_b has a row for each draw of a fold, so this suits a design that is wider than a fold is long. For
a long design, `Moments.map_training_sets` subtracts each fold's Gram matrix instead.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._bases.regression import gram
from cvjax._numerics.lapack import solve_factored, solve_lower, solve_positive
from cvjax._numerics.linalg import epsilon, jittered_cholesky, safe_divide, safe_sqrt


class Downdates(eqx.Module):
    """The first row of `design` is the intercept's. `gain` is K and `inflation` is A.

    Attributes:
        mixing: What the scaled columns were multiplied by to give `design`, if anything.
    """

    design: Float[Array, "folds q m"]
    gain: Float[Array, "folds q m"]
    inflation: Float[Array, "folds m m"]
    root_weights: Float[Array, "folds 1 m"]
    unit: Float[Array, " p"]
    mixing: Float[Array, "q q"] | None

    def __init__(
        self,
        columns: Float[Array, "folds p m"],
        weights: Float[Array, "folds m"],
        dtype: Any,
        twice: bool = False,
    ) -> None:
        """G squares the condition number. Factorising `twice` undoes that (Fukaya et al., 2020)."""
        columns, weights = columns.astype(dtype), weights.astype(dtype)
        count, size, length = columns.shape
        constant, shares = jax.lax.stop_gradient((columns, weights[:, None]))
        # Scaled by its raw size, a control that is nearly constant is held back by the ridge.
        self.unit = safe_divide(1, safe_sqrt((constant**2 @ shares.mT).sum(0)[:, 0]))
        centred = (columns - (constant @ shares.mT).sum(0)) * self.unit[:, None]
        self.root_weights = safe_sqrt(weights)[:, None]
        design = jnp.concatenate([self.root_weights, centred * self.root_weights], 1)
        flat, ridge = (
            design.swapaxes(0, 1).reshape(size + 1, -1),
            (size + 1) ** 0.5 * epsilon(design),
        )
        mixing = None
        if twice:
            rough, _ = jittered_cholesky(gram(jax.lax.stop_gradient(flat)), 10 * ridge)
            mixing = solve_lower(rough, jnp.eye(size + 1, dtype=flat.dtype))
            flat = mixing @ flat
            design = flat.reshape(-1, count, length).swapaxes(0, 1)
        self.design, self.mixing = design, mixing
        factor, _ = jittered_cholesky(gram(flat), ridge)
        self.gain = solve_factored(factor, flat).reshape(-1, count, length).swapaxes(0, 1)
        identity = jnp.broadcast_to(jnp.eye(length, dtype=flat.dtype), (count, length, length))
        leverage = self.design.mT @ self.gain
        # Rounding can push the leverage of a lone draw in the tails just past 1.
        margin = 1 + (length**0.5 if twice else length) * epsilon(flat)
        self.inflation = solve_positive(margin * identity - (leverage + leverage.mT) / 2, identity)

    def coefficients(self, values: Float[Array, "folds r m"]) -> Float[Array, "fits r p"]:
        """Those of the columns as given, without each fold and, last, with all."""
        sums = sums_without(values * self.root_weights, self.gain)
        change = sums[:-1] @ self.design @ self.inflation @ self.gain.mT
        return as_given(sums + _and_whole(change), self.unit, self.mixing).astype(values.dtype)

    def operator(self, probes: Float[Array, "fits c p"]) -> tuple[Array, Array]:
        """`left` and `right` for which `sums_without(y, right) @ left` is each `beta . probes`."""
        probes = jnp.pad(probes * self.unit, ((0, 0), (0, 0), (1, 0)))
        probes = probes if self.mixing is None else probes @ self.mixing.T
        change = probes[:-1] @ self.gain @ self.inflation @ self.design.mT
        return (probes + _and_whole(change)).mT, self.gain * self.root_weights


def as_given(beta: Float[Array, "*fits q"], unit: Any, mixing: Any) -> Float[Array, "*fits p"]:
    """From coefficients of the design to those of the columns that it was made from."""
    return (beta if mixing is None else beta @ mixing)[..., 1:] * unit


def sums_without(
    values: Float[Array, "folds r m"], gain: Float[Array, "folds q m"]
) -> Float[Array, "fits r q"]:
    each = values.astype(gain.dtype) @ gain.mT
    return jnp.tensordot(jnp.ones_like(each[:, 0, 0]), each, 1) - _and_whole(each)


def _and_whole(changes: Array) -> Array:
    """The last fit leaves nothing out, so it needs no change."""
    return jnp.pad(changes, ((0, 1), (0, 0), (0, 0)))
