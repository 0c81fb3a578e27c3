"""What `cvjax.sample_until` saves under NUTS, and how often its interval holds the truth.

usage: python -m benchmarks.stopping coverage [RUNS]
       python -m benchmarks.stopping clock [MODEL...]
"""

import sys
import time
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import cvjax

from .posteriors import MODELS, reported, tuned
from .workloads import seconds

SHAPES, ESS = np.linspace(2, 6, 5), 100_000


def coverage(runs=40):
    """Two functions of five gamma variables, which are sampled as their logs."""

    def logdensity(x):
        return jnp.sum(SHAPES * x - jnp.exp(x))

    nuts = blackjax.nuts(logdensity, 0.6, special.polygamma(1, SHAPES))
    wave = (special.gamma(SHAPES + 1j) / special.gamma(SHAPES)).prod().real
    cases = {
        "exp(mean(x))": (lambda x: jnp.exp(x.mean()), special.poch(SHAPES, 0.2).prod(), 5e-4),
        "cos(sum(x))": (lambda x: jnp.cos(x.sum()), wave, 2e-3),
    }
    print("| f | stderr | reached | coverage | median draws | times fewer than plain |")
    for name, (f, truth, stderr) in cases.items():
        rows = []
        for seed in range(int(runs)):
            positions = np.log(np.random.default_rng(seed).gamma(SHAPES, size=(4, 5)))
            options = {"stderr": stderr, "key": jax.random.key(seed)}
            run = cvjax.sample_until(f, nuts, positions, logdensity, **options)
            (low, high), saving = run.estimate.interval(), (run.estimate.plain_stderr / stderr) ** 2
            rows.append([run.reached, low < truth < high, run.draws[..., 0].size, saving])
        shares, medians = np.mean(rows, 0)[:2], np.median(rows, 0)[2:]
        cells = [*(f"{x:.2f}" for x in shares), *(f"{x:,.0f}" for x in medians)]
        print(f"| {name} | {stderr} | {' | '.join(cells)} |", flush=True)


def clock(*names, models=MODELS):
    """The plain mean's time is that of compiling, and of the draws that it would need."""
    print("| model | draws | reached | seconds | plain draws | plain seconds | saving |")
    for name in names or models:
        nuts, state, logdensity, sites = tuned(models[name])
        f = reported(sites)["derived"]
        positions = jnp.tile(state.position, (4, 1))

        def chain(key, position, nuts=nuts):
            return blackjax.util.run_inference_algorithm(key, nuts, 250, initial_position=position)

        sample, keys = jax.jit(jax.vmap(chain)), jax.random.split(jax.random.key(0), 4)
        first, warm = (seconds(lambda: sample(keys, positions)) for _ in range(2))  # noqa: B023
        positions, began = sample(keys, positions)[0].position, time.perf_counter()
        run = cvjax.sample_until(
            f, nuts, positions, logdensity, ess=ESS, key=keys[0], max_draws=40_000
        )
        ours, draws = time.perf_counter() - began, run.draws[..., 0].size
        values = jax.vmap(f)(run.draws.reshape(draws, -1))
        worths = [
            np.min(jnp.concatenate([jnp.ravel(values[n].var(0) / x[n] ** 2) for n in values]))
            for x in (run.estimate.stderr, run.estimate.plain_stderr)
        ]
        needed = draws * min(worths[0], ESS) / worths[1]
        plain = first - warm + warm * needed / 1000
        cells = f"{ours:.0f} | {needed:,.0f} | {plain:.0f} | {plain / ours:.1f}"
        print(f"| {name} | {draws:,} | {run.reached} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    {"coverage": coverage, "clock": clock}[sys.argv[1]](*sys.argv[2:])
