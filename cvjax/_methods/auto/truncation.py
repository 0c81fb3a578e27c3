"""Truncate the residual of a draw that lies far beyond those that its control was fitted to.

A flexible control extrapolates badly, and one such residual can outweigh all the others. Ionides
(2008) cuts importance weights at sqrt(n) times their mean, for a bias that vanishes with n. Here
the n sums over batches are cut in the same way, by their mean size.

A large residual may also be the integrand's own, as for a rare event, and must then stay. The fit
to all the draws never extrapolates, and so tells the two apart: the cut may move the estimate
towards that fit's, and no further.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide

# A share of Ionides's bound. On simulated targets, a lower one gains little and costs coverage.
_BOUND = 0.7


def truncated(
    table: Float[Array, "fits k targets entries"], batch_weights: Float[Array, "folds batches"]
) -> Float[Array, "fits k targets entries"]:
    """A table of residuals, with the left-out batches cut."""
    constant, weights = jax.lax.stop_gradient((table, batch_weights[:, None, None]))
    sums = constant[:-1, ..., :-1]
    mean = sums.sum((0, 3))[..., None]
    terms = sums - weights * mean
    count = (weights > 0).sum(dtype=table.dtype)
    bound = _BOUND * jnp.abs(terms).sum((0, 3))[..., None] / jnp.sqrt(count)
    excess = terms - jnp.clip(terms, -bound, bound)
    share = safe_divide(mean - constant[-1, ..., -1:], excess.sum((0, 3))[..., None])
    return table - jnp.pad(jnp.clip(share, 0, 1) * excess, ((0, 1), (0, 0), (0, 0), (0, 1)))
