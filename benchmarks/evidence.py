"""The variance of evidence estimates on the recapture model, over runs of tempered SMC.

usage: python -m benchmarks.evidence [RUNS]
"""

import sys
import warnings

import jax
import numpy as np

import cvjax
from examples.recapture import loglikelihood, logprior
from examples.tempering import temper

TEMPERATURES = np.linspace(0, 1, 16) ** 4


@jax.jit
def sample(seed):
    first, second = jax.random.split(jax.random.key(seed))
    prior_draws = jax.random.logistic(first, (1000, 11))
    return temper(second, logprior, loglikelihood, prior_draws, TEMPERATURES, 0.15)


def main(runs=20):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    populations = [sample(seed) for seed in range(runs)]
    print("| estimator | method | mean | sd | mean stderr | plain sd | variance reduction |")
    for estimator in cvjax.evidence.thermodynamic, cvjax.evidence.smc:
        for name, method in {"Polynomial(2)": cvjax.Polynomial(2), "default": None}.items():
            results = [
                estimator(x, TEMPERATURES, loglikelihood, logprior, method=method)
                for x in populations
            ]
            value, stderr, plain = np.array([(r.value, r.stderr, r.plain) for r in results]).T
            errors = " | ".join(f"{x:.2g}" for x in (value.std(), stderr.mean(), plain.std()))
            cells = f"{value.mean():.3f} | {errors} | {plain.var() / value.var():.0f}"
            print(f"| {estimator.__name__} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
