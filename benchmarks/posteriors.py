"""Is `cvjax.summary`, with no options, a better use of time than letting the sampler run on?

Each model gets independent runs of 4 x 1,000 draws from BlackJAX's NUTS, in float32.

usage: python -m benchmarks.posteriors [RUNS [MODEL...]]
"""

import sys
import time
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import deterministic, sample

import cvjax
from examples import hospitals

from .models import table
from .workloads import seconds

RNG = np.random.default_rng(0)
GROUP, DOSE = RNG.integers(50, size=600), RNG.normal(size=600)
COUNTS = RNG.poisson(np.exp(1 + 0.5 * RNG.normal(size=50)[GROUP] + 0.3 * DOSE))
WEEKS = np.arange(6) - 2.5
WEIGHTS = RNG.normal([50, 2], [5, 0.5], (40, 2)) @ [1 + 0 * WEEKS, WEEKS] + RNG.normal(size=(40, 6))
RETURNS = np.exp(0.2 * RNG.normal(size=150).cumsum() / 2) * RNG.normal(size=150)
DESIGN = RNG.normal(size=(80, 20))
RESPONSE = DESIGN[:, :3] @ [2, -1, 0.5] + RNG.normal(size=80)
SONAR = table("sonar.csv")


def counts():
    """Poisson regression with varying intercepts, non-centred."""
    beta, scale = sample("beta", dist.Normal(0, 2).expand([2])), sample("scale", dist.HalfNormal())
    effect = deterministic("effect", scale * sample("z", dist.Normal().expand([50])))
    sample("y", dist.Poisson(jnp.exp(beta[0] + effect[GROUP] + beta[1] * DOSE)), obs=COUNTS)


def growth():
    """Straight growth curves, centred."""
    mean = sample("mean", dist.Normal(0, 100).expand([2]))
    scale = sample("scale", dist.HalfNormal(10).expand([3]))
    line = sample("line", dist.Normal(mean, scale[:2]).expand([40, 2]))
    sample("y", dist.Normal(line[:, :1] + line[:, 1:] * WEEKS, scale[2]), obs=WEIGHTS)


def volatility():
    """Stochastic volatility that follows a random walk, non-centred."""
    level, step = sample("level", dist.Normal(0, 2)), sample("step", dist.HalfNormal(0.3))
    walk = deterministic("walk", level + step * sample("z", dist.Normal().expand([150])).cumsum())
    sample("y", dist.Normal(0, jnp.exp(walk / 2)), obs=RETURNS)


def horseshoe():
    """Sparse regression, in which every coefficient has a scale of its own."""
    scale = sample("global", dist.HalfNormal(0.3)) * sample("local", dist.HalfCauchy().expand([20]))
    beta = deterministic("beta", scale * sample("z", dist.Normal().expand([20])))
    sample("y", dist.Normal(DESIGN @ beta, sample("noise", dist.HalfNormal(2))), obs=RESPONSE)


def sonar():
    """Logistic regression on real data."""
    features = np.c_[
        np.ones(len(SONAR)), (SONAR[:, :-1] - SONAR[:, :-1].mean(0)) / SONAR[:, :-1].std(0)
    ]
    beta = sample("beta", dist.Normal().expand([61]))
    sample("y", dist.Bernoulli(logits=features @ beta), obs=SONAR[:, -1])


MODELS = {"hospitals": hospitals.model} | {
    model.__name__: model for model in (horseshoe, counts, sonar, growth, volatility)
}


def tuned(model):
    """NUTS and its state after warm-up, and the log-density and the sites of a flat draw."""
    info = numpyro.infer.util.initialize_model(jax.random.key(0), model)
    start, unravel = ravel_pytree(info.param_info.z)

    def logdensity(x):
        return -info.potential_fn(unravel(x))

    def reported(x):
        sites = info.postprocess_fn(unravel(x))
        return {name: value for name, value in sites.items() if name not in ("z", "local")}

    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=0.9)
    (state, settings), _ = warmup.run(jax.random.key(1), start, 1000)
    return blackjax.nuts(logdensity, **settings), state, logdensity, reported


def sampled(model, runs):
    """Draws shaped (run, chain, draw, d), one run's seconds, and the arguments of a summary."""
    nuts, state, logdensity, reported = tuned(model)

    @jax.jit
    def chain(key):
        states = blackjax.util.run_inference_algorithm(key, nuts, 1050, state)[1][0]
        return states.position[50:]

    keys = jax.random.split(jax.random.key(2), 4 * runs)
    draws = np.reshape([chain(key) for key in keys], (runs, 4, 1000, -1))
    options = {"derived": reported, "var_names": "~x", "chains": True}
    return draws, 4 * seconds(lambda: chain(keys[0])), logdensity, options


def measure(draws, logdensity, columns, **options):
    """The gain, how often two errors reach the average of the other runs, and the seconds."""
    tables, times = [], []
    for run in draws:
        began = time.perf_counter()
        tables.append(cvjax.summary(run, logdensity, **options))
        times.append(time.perf_counter() - began)
    ours, error, plain = (
        np.array([t[[prefix + c for c in columns]] for t in tables])
        for prefix in ("", "mcse_", "plain_")
    )
    gain = np.exp(np.log(plain.var(0) / ours.var(0)).mean())
    others = (error**2).sum(0) - error**2
    gap = (ours - ours.mean(0)) * len(ours) / (len(ours) - 1)
    return gain, np.mean(gap**2 < 4 * (error**2 + others / (len(ours) - 1) ** 2)), times


def main(runs=6, *names):
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    print("| model | parameters | gain | worth | cover | NUTS s | first s | warm s |", end=" ")
    print("quantile gain | cover | warm s |")
    for name in names or MODELS:
        draws, sampling, logdensity, options = sampled(MODELS[name], int(runs))
        jax.clear_caches()
        gain, cover, (first, *later) = measure(draws, logdensity, ["mean", "sd"], **options)
        warm = np.median(later)
        worth = gain * sampling / (sampling + warm)
        cells = (
            f"{gain:.3g} | {worth:.3g} | {cover:.2f} | {sampling:.1f} | {first:.0f} | {warm:.1f}"
        )
        options["quantiles"] = [0.05, 0.95]
        gain, cover, times = measure(draws, logdensity, ["q5", "q95"], **options)
        more = f"{gain:.3g} | {cover:.2f} | {np.median(times[1:]):.1f}"
        print(f"| {name} | {draws.shape[-1]} | {cells} | {more} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
