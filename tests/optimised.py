"""The main paths as users get them: in float32, with XLA's optimisation on and no shape checks."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import cvjax
from tests.helpers import SMOOTH_MEANS, normal

# name: (method, the least gain)
METHODS = {
    "default": (None, 100),
    "compiled default": (None, 100),
    "polynomial": (cvjax.Polynomial(3), 5),
    "lasso": (cvjax.Polynomial(3, cvjax.Lasso()), 5),
    "kernel": (cvjax.Kernel(order=2), 5),
}

if __name__ == "__main__":
    f, x, _ = normal(n=600)
    for name in sys.argv[1:]:
        method, least = METHODS[name]

        def run(f, x, method=method):
            return cvjax.estimate(f, x, lambda x: -jnp.sum(x**2) / 2, method=method)

        # An eager call of these two runs in NumPy.
        result = (jax.jit(run) if name in ("polynomial", "compiled default") else run)(f, x)
        assert np.all(np.abs(result.value - SMOOTH_MEANS) < 4 * result.stderr), (name, result)
        assert np.all(result.variance_reduction > least), (name, result)
