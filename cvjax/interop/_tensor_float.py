"""How far a sampler on a GPU may have been from the exact log-density.

By default, recent NVIDIA GPUs round the inputs of a float32 matrix product to TF32, which has 10
bits after the point. cvjax asks for exact products, so it does not get what such a run recorded.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.evaluate import Function

# Rounding to 10 bits is an error of up to this share.
_UNIT = 2.0**-11
# The largest of this many trials is about two standard deviations. Each trial errs by the most that
# rounding can, which leaves room for the data, the other input of each product.
_TRIALS = 16


def rounding_noise(
    function: Function, draws: PyTree, measure: Callable[[PyTree], Any] = np.asarray
) -> np.ndarray:
    """The most that `measure` of the output moves if `draws` are rounded so, where a GPU would.

    The draws are moved up or down at random, since one rounding may happen to change little.
    """
    exact, rng = measure(function.at(draws)), np.random.default_rng(0)

    def moved(x: Any) -> Any:
        x = np.asarray(x)
        signs = rng.choice(np.array([-1, 1], np.float32), x.shape)
        return x * (1 + _UNIT * signs) if x.dtype == np.float32 else x

    noise = np.zeros_like(exact)
    for _ in range(_TRIALS if function.program.has_products else 0):
        noise = np.fmax(noise, abs(measure(function.at(jax.tree.map(moved, draws))) - exact))
    return noise
