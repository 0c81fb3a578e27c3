"""Small problems in float32 are fitted in float64, where that is cheap and changes no setting."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from cvjax._data.sample import Sample
from cvjax._runtime.compile import compiled_quickly, is_traced


def in_double(function: Callable[[Sample], PyTree], sample: Sample) -> PyTree:
    """`function(sample)` in the sample's own type, by way of float64 in an eager call on a CPU.

    Kernels and high orders are ill-conditioned, so in float32 they lose a factor of up to ten in
    gain. JAX's context is local to this thread, and no function of the user's runs inside it.
    """
    dtype = sample.weights.dtype
    if dtype != jnp.float32 or is_traced(sample) or jax.default_backend() != "cpu":
        return function(sample)
    with jax.enable_x64(True):
        return _as(function(_as(sample, "float64")), "float32")


@compiled_quickly
def _as(tree: PyTree, dtype: str) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)
