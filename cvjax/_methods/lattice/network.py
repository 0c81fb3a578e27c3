"""The network that serves every site: from a few averages of the field there to many functions.

A hidden layer makes three bounded features of the averages, and the outputs are monomials in the
features. No layer has a bias term, so the features change sign with the field, and each output is
odd or even.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

FEATURES = 3
# Where the features level off at the start, in sds. Training moves this up for a weak coupling, and
# down for a strong one.
_SATURATION = 3.0


class SiteNetwork(eqx.Module):
    """The features t = a tanh((W u + B tanh(A u)) / a). At the start, W u is the first inputs."""

    direct: Float[Array, "features inputs"]
    first: Float[Array, "width inputs"]
    second: Float[Array, "features width"]
    log_saturation: Float[Array, "features 1"]

    def __init__(self, inputs: int, width: int, dtype: Any, key: PRNGKeyArray) -> None:
        self.direct = jnp.eye(FEATURES, inputs, dtype=dtype)
        self.first = jax.random.normal(key, (width, inputs), dtype) / (2 * inputs**0.5)
        self.second = jnp.zeros((FEATURES, width), dtype)
        self.log_saturation = jnp.full((FEATURES, 1), math.log(_SATURATION), dtype)

    def drawn_again(self, key: PRNGKeyArray) -> "SiteNetwork":
        width, inputs = self.first.shape
        return SiteNetwork(inputs, width, self.first.dtype, key)

    def __call__(self, averages: Float[Array, "inputs sites"]) -> Float[Array, "features sites"]:
        saturation = jnp.exp(self.log_saturation)
        mixed = self.direct @ averages + self.second @ jnp.tanh(self.first @ averages)
        return saturation * jnp.tanh(mixed / saturation)


def monomials(features: Float[Array, "features sites"], degree: int) -> Float[Array, "m sites"]:
    """The monomials in the features up to a `degree`, in the order of `terms_up_to`.

    The monomials that start with t_j are t_j times the last few of the degree below.
    """
    rows = [jnp.ones_like(features[:1])]
    for below in range(degree):
        counts = (math.comb(FEATURES - j - 1 + below, below) for j in range(FEATURES))
        rows.append(jnp.concatenate([t * rows[-1][-count:] for t, count in zip(features, counts)]))
    return jnp.concatenate(rows)


def degrees(degree: int) -> np.ndarray:
    """The degree of each of the `monomials`."""
    return np.repeat(range(degree + 1), [math.comb(FEATURES - 1 + q, q) for q in range(degree + 1)])
