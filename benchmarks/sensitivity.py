"""The error of `cvjax.sensitivity` beside that of the plain covariance.

usage: python -m benchmarks.sensitivity [RUNS]
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import special

import cvjax

from .models import gain

PARAMETERS = {"shape": 4.0, "rate": 2.0}


def logdensity(x, parameters):
    return jnp.sum(parameters["shape"] * x - parameters["rate"] * jnp.exp(x))


def main(runs=40):
    """For the geometric mean of two gamma variables, from 1,000 independent draws."""
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    mean = special.poch(4, 0.5) ** 2 / 2
    truths = {"shape": 2 * mean * (special.digamma(4.5) - special.digamma(4)), "rate": -mean / 2}
    samples = (np.log(np.random.default_rng(i).gamma(4, 0.5, (1000, 2))) for i in range(runs))
    results = [
        cvjax.sensitivity(lambda x: jnp.exp(x.mean()), x, logdensity, PARAMETERS) for x in samples
    ]
    for name, truth in truths.items():
        ours, plain, low, high = np.array(
            [[x[name] for x in (r.value, r.plain, *r.interval())] for r in results], float
        ).T
        covered = np.mean((low < truth) & (truth < high))
        print(f"{name}: gain {gain(ours, plain, truth):.3g}, coverage {covered:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
