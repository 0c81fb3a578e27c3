"""How the errors at different temperatures are correlated.

An SMC population descends from the one before it, and remembers it unless the moves mix well.
Systematic resampling keeps the order of the particles. So if both populations are cut into
stretches of equal weight, each stretch descends from its counterpart. The correlation of their mean
log-likelihoods measures the memory, which fades as a product over several steps. We take the
residuals to have the same memory. A negative estimate counts as 0, so noise widens the error a
little.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._numerics.linalg import safe_divide

# The particles in a stretch. Resampling shifts its ends by under one particle.
_STRETCH = 8


@jax.jit
def memory(
    values: Float[Array, "t n"], log_weights: Float[Array, "t n"], temperatures: Float[Array, " t"]
) -> Float[Array, "t t"]:
    """The correlation between each two populations, from their log-likelihoods."""
    steps = jnp.diff(temperatures)[:, None]
    parents = jax.vmap(_stretches)(values[:-1], log_weights[:-1] + steps * values[:-1])
    children = jax.vmap(_stretches)(values[1:], log_weights[1:])
    links = jnp.nan_to_num((parents * children).sum(1)).clip(0, 1)
    logs = jnp.pad(jnp.log(jnp.maximum(links, jnp.finfo(links.dtype).eps)).cumsum(), (1, 0))
    return jnp.exp(-abs(logs[:, None] - logs))


def _stretches(values: Float[Array, " n"], log_weights: Float[Array, " n"]) -> Float[Array, " m"]:
    """The centred means of the stretches, scaled to unit length."""
    shares = jax.nn.softmax(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))
    values = jnp.where(shares > 0, values, 0)
    terms = jnp.stack([shares, shares * (values - (shares * values).sum())])
    masses, sums = jnp.pad(terms.cumsum(1), ((0, 0), (1, 0)))
    ends = jnp.linspace(0, 1, max(len(values) // _STRETCH, 1) + 1)
    means = jnp.diff(jnp.interp(ends, masses, sums))
    return safe_divide(means, jnp.linalg.norm(means))


def variance_of_sum(
    errors: Float[Array, " t"], correlations: Float[Array, "t t"], biases: Float[Array, " t"]
) -> Float[Array, ""]:
    """The `biases` are the parts of the `errors` that have the same sign at every temperature."""
    shared = correlations * errors[:, None] * errors + (1 - correlations) * biases[:, None] * biases
    return shared.sum()
