"""How far a sampler on a GPU may have been from the exact log-density.

By default, recent NVIDIA GPUs round the inputs of a float32 matrix product to TF32, which has 10
bits after the point. cvjax asks for exact products, so its log-densities differ from such a run's.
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
# Rounding by this many sds widens a posterior by 1%. If rounding would move a parameter further, as
# it would a large intercept, then either that parameter is in no matrix product, or the run did not
# sample this posterior.
_MOST_SDS = 0.25


def rounding_noise(
    function: Function, draws: PyTree, run: PyTree, measure: Callable[[PyTree], Any] = np.asarray
) -> np.ndarray:
    """The most that `measure` of the output moves if `draws` are rounded to TF32, as on a GPU.

    The draws are moved up or down at random, since one rounding may happen to change little. The
    whole `run` gives their spread.
    """
    exact, rng = measure(function.at(draws)), np.random.default_rng(0)

    def moved(x: Any, every: Any) -> Any:
        x = np.asarray(x)
        if x.dtype != np.float32:
            return x
        step = np.fmin(_UNIT * abs(x), _MOST_SDS * np.asarray(every).std((0, 1)))
        return (x + step * rng.choice([-1, 1], x.shape)).astype(x.dtype)

    noise = np.zeros_like(exact)
    for _ in range(_TRIALS if function.program.has_products else 0):
        noise = np.fmax(noise, abs(measure(function.at(jax.tree.map(moved, draws, run))) - exact))
    return noise
