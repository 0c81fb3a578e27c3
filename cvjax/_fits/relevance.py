"""Ridge regression with a penalty for each group of columns, chosen by the evidence (MacKay, 1992).

Gains can pass 100,000, which the normal equations cannot resolve in float32, so solves use QR.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._numerics.lapack import invert_lower, qr_upper, solve_lower
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt

_UPDATES = 10


class RidgeProblem:
    """Minimise `|y - X beta|^2 + sum(ridge * beta^2)`, for centred and scaled X and y."""

    def __init__(
        self, design: Float[Array, "n p"], values: Float[Array, " n"], weights: Float[Array, " n"]
    ) -> None:
        # Scaled by its raw size, a control that is nearly constant cannot stand in for the mean.
        self.unit = safe_divide(1, safe_sqrt(weights @ design**2))
        table = jnp.column_stack([design * self.unit, values])
        self.table = safe_sqrt(weights)[:, None] * (table - weights @ table)
        self.draws, self.least = safe_divide(1, weights @ weights), (30 * epsilon(design)) ** 2

    def coefficients(self, ridge: Float[Array, " p"]) -> Float[Array, " p"]:
        """The coefficients of the design before it was scaled."""
        return _solve(self.table, ridge)[0] * self.unit

    def loss(self, ridge: Float[Array, " p"]) -> Float[Array, ""]:
        """The minimised loss. By the envelope theorem, its derivative can hold beta constant."""
        beta = _solve(jax.lax.stop_gradient(self.table), ridge)[0]
        return _squares(self.table, beta) + ridge @ beta**2 + self.least

    def by_evidence(self, groups: np.ndarray) -> Float[Array, " p"]:
        """The ridges that the evidence chooses. Columns with one label in `groups` share a ridge.

        With S = inv(X'X + diag(ridge)), the data determine the share g = 1 - ridge diag(S) of each
        coefficient. A group's next ridge is `noise * sum(g) / sum(beta^2)`, where the noise is
        `RSS / (n - sum(g))`. So a group that explains nothing is penalised away.
        """
        upper, same = qr_upper(self.table), groups[:, None] == groups

        def update(_: int, ridge: Array) -> Array:
            beta, lower = _solve(upper, ridge)
            determined = jnp.clip(1 - ridge * (invert_lower(lower) ** 2).sum(0), 1e-6, 1)
            noise = _squares(upper, beta) / jnp.maximum(self.draws - 1 - determined.sum(), 1)
            wanted = noise * (same @ determined) / jnp.maximum(same @ beta**2, 1e-30)
            return jnp.clip(wanted, self.least, 1e4)

        return jax.lax.fori_loop(0, _UPDATES, update, jnp.full_like(self.unit, 1e-3))


def _solve(table: Array, ridge: Array) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """beta for `table` = (X, y), and the lower factor of X'X + diag(ridge)."""
    penalty = jnp.pad(jnp.diag(jnp.sqrt(ridge)), ((0, 0), (0, 1)))
    upper = qr_upper(jnp.concatenate([table, penalty]))[: len(ridge)]
    lower = upper[:, :-1].T
    return solve_lower(lower, upper[:, -1:], transpose=True)[:, 0], lower


def _squares(table: Array, beta: Array) -> Float[Array, ""]:
    return ((table[:, -1] - table[:, :-1] @ beta) ** 2).sum()
