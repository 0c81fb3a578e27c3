"""`cvjax.evidence.bridge` beside bridge sampling with a normal proposal from half the draws.

Each model gets independent runs of 4 x 1,000 draws from NUTS, in float64.

usage: python -m benchmarks.bridge [RUNS [MODEL...]]
"""

import sys
import time
import warnings

import jax
import numpy as np
from scipy import optimize, stats

import cvjax

from .posteriors import MODELS, sampled


def with_a_normal(draws, densities, seed):
    fitting, bridging = draws.reshape(2, -1, draws.shape[-1])
    normal = stats.multivariate_normal(fitting.mean(0), np.cov(fitting.T), seed=seed)
    ours, theirs = (densities(x) - normal.logpdf(x) for x in (bridging, normal.rvs(len(bridging))))
    # Each side's terms are a sigmoid, which is (1 + tanh(t / 2)) / 2.
    both = np.nan_to_num(np.r_[ours, theirs], nan=-np.inf)
    return optimize.brentq(
        lambda z: np.tanh((both - z) / 2).sum(), ours.min() - 99, ours.max() + 99
    )


def main(runs=8, *names):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    print("| model | mean | sd | stderr | sd with a normal | gain | seconds |")
    for name in names or MODELS:
        draws, _, logdensity, _ = sampled(MODELS[name], int(runs))
        densities, began = jax.jit(jax.vmap(logdensity)), time.perf_counter()
        keys = jax.random.split(jax.random.key(0), len(draws))
        results = [
            cvjax.evidence.bridge(x, logdensity, chains=True, key=k) for x, k in zip(draws, keys)
        ]
        seconds = (time.perf_counter() - began) / len(draws)
        ours, errors = np.array([(result.value, result.stderr) for result in results]).T
        sd, other = np.std(
            [ours, [with_a_normal(x, densities, i) for i, x in enumerate(draws)]], 1, ddof=1
        )
        cells = f"{sd:.2g} | {errors.mean():.2g} | {other:.2g} | {(other / sd) ** 2:.0f}"
        cells += f" | {seconds:.1f}"
        print(f"| {name} | {ours.mean():.3f} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
