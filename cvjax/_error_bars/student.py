"""Student's t."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import betainc
from jaxtyping import Array

from cvjax._runtime.arrays import is_traced


def student_quantile(level: Array | float, dof: Array) -> Array:
    """The t for which a Student variable lies in [-t, t] with probability `level`."""
    if not is_traced((level, dof)):
        return scipy.special.stdtrit(np.asarray(dof), (1 + float(level)) / 2).astype(dof.dtype)
    # Beyond this the quantile is the normal one to 0.1%, and float32 loses the tail.
    dof = jnp.minimum(jax.lax.stop_gradient(dof), 1000)

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        outside = betainc(dof / 2, 0.5, dof / (dof + jnp.exp(2 * middle)))
        short = outside > 1 - level
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    bounds = jnp.full_like(dof, -20), jnp.full_like(dof, 30)
    return jnp.exp(jax.lax.fori_loop(0, 40, halve, bounds)[1])
