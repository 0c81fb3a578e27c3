"""Is `cvjax.summary`, with no options, a better use of time than letting the sampler run on?

Each model has real data, and gets independent runs of 4 x 1,000 draws from BlackJAX's NUTS, in
float32. Errors are taken against a separate run that is ten times as long.

usage: python -m benchmarks.posteriors [RUNS [MODEL...]]
"""

import collections
import sys
import time
import warnings
from typing import NamedTuple

import blackjax
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import deterministic, sample
from sklearn.datasets import load_diabetes

import cvjax
from examples import hospitals

from .models import table
from .workloads import seconds

SEEDS, RATS, RADON, SONAR = (table(f"{name}.csv") for name in ("seeds", "rats", "radon", "sonar"))
DIABETES = np.column_stack(load_diabetes(return_X_y=True))
REFERENCE_RUNS, QUANTILES = 10, {"q5": 0.05, "q95": 0.95}


def standard(columns):
    return (columns - columns.mean(0)) / columns.std(0)


def seeds():
    """Binomial regression with an effect for each plate, non-centred."""
    germinated, count, a, b = SEEDS.T
    beta, scale = sample("beta", dist.Normal(0, 3).expand([4])), sample("scale", dist.HalfNormal())
    plate = deterministic("plate", scale * sample("z", dist.Normal().expand([len(count)])))
    logits = beta[0] + beta[1] * a + beta[2] * b + beta[3] * a * b + plate
    sample("y", dist.Binomial(count, logits=logits), obs=germinated)


def rats():
    """A straight growth curve for each rat, centred."""
    rat, (day, weight) = RATS[:, 0].astype(int) - 1, standard(RATS[:, 1:]).T
    mean = sample("mean", dist.Normal(0, 5).expand([2]))
    scale = sample("scale", dist.HalfNormal().expand([3]))
    line = sample("line", dist.Normal(mean, scale[:2]).expand([30, 2]))
    sample("y", dist.Normal(line[rat, 0] + line[rat, 1] * day, scale[2]), obs=weight)


def radon():
    """Linear regression with an intercept for each county, non-centred."""
    beta = sample("beta", dist.Normal(0, 5).expand([2]))
    scale = sample("scale", dist.HalfNormal().expand([2]))
    level = deterministic("county", beta[0] + scale[0] * sample("z", dist.Normal().expand([85])))
    mean = level[RADON[:, 0].astype(int) - 1] + beta[1] * RADON[:, 1]
    sample("y", dist.Normal(mean, scale[1]), obs=RADON[:, 2])


def sonar():
    """Logistic regression."""
    features = np.c_[np.ones(len(SONAR)), standard(SONAR[:, :-1])]
    beta = sample("beta", dist.Normal().expand([61]))
    sample("y", dist.Bernoulli(logits=features @ beta), obs=SONAR[:, -1])


def diabetes():
    """Regression under a horseshoe prior, in which every coefficient has a scale of its own."""
    data = standard(DIABETES)
    scale = sample("global", dist.HalfNormal(0.3)) * sample("local", dist.HalfCauchy().expand([10]))
    beta = deterministic("beta", scale * sample("z", dist.Normal().expand([10])))
    noise = sample("noise", dist.HalfNormal())
    sample("y", dist.Normal(data[:, :-1] @ beta, noise), obs=data[:, -1])


MODELS = {"hospitals": hospitals.model} | {
    model.__name__: model for model in (seeds, rats, radon, sonar, diabetes)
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


class Outcome(NamedTuple):
    """The gain is a ratio of mean squared errors. `findings` counts the runs that had each."""

    gain: float
    cover: float
    first: float
    warm: float
    findings: dict[str, int]


def measure(summarise, runs, reference, columns=("mean", "sd")):
    jax.clear_caches()
    tables, times = [], []
    for run in runs:
        began = time.perf_counter()
        tables.append(summarise(run))
        times.append(time.perf_counter() - began)
    ours, error, plain = (
        np.array([t[[prefix + c for c in columns]] for t in [reference, *tables]])
        for prefix in ("", "mcse_", "plain_")
    )
    squares, plain_squares = ((x[1:] - ours[0]) ** 2 for x in (ours, plain))
    # An estimate can equal the reference to the last digit.
    with np.errstate(divide="ignore"):
        gains = plain_squares.mean(0) / squares.mean(0)
    return Outcome(
        np.exp(np.log(gains).mean()),
        np.mean(squares < 4 * (error[1:] ** 2 + error[0] ** 2)),
        times[0],
        np.median(times[1:]),
        dict(collections.Counter(name for t in tables for name in t.attrs["findings"])),
    )


def study(name, count):
    draws, sampling, logdensity, options = sampled(MODELS[name], count + REFERENCE_RUNS)
    runs, long = draws[:count], np.concatenate(draws[count:])

    def from_model(run, **more):
        return cvjax.summary(run, logdensity, **options, **more)

    def with_quantiles(run):
        return from_model(run, quantiles=list(QUANTILES.values()))

    def from_scores(stored):
        return cvjax.summary(stored[0], score=stored[1], **options | {"derived": stored[2]})

    reference = with_quantiles(long)
    # A bias that lasts however long the run is would show here.
    gaps = ((reference["mean"] - reference["plain_mean"]) / reference["plain_mcse_mean"]).abs()
    print(f"\n{name}: {draws.shape[-1]} parameters, {len(gaps)} rows, NUTS {sampling:.2f} s.")
    print(f"The reference is at most {gaps.max():.1f} errors from its own plain means.")

    store = jax.jit(
        jax.vmap(jax.vmap(lambda x: (x, jax.grad(logdensity)(x), options["derived"](x))))
    )
    short = np.concatenate([runs[:, :, :100], runs[:, :, 500:600]])
    cases = {
        "long": (from_model, runs, reference),
        "scores": (from_scores, jax.device_get([store(run) for run in runs]), reference),
        "short": (from_model, short, reference),
        "quantiles": (with_quantiles, runs, reference, list(QUANTILES)),
    }
    print("| case | gain | cover | first s | warm s | worth, first | worth, warm | findings |")
    for case, arguments in cases.items():
        gain, cover, first, warm, findings = measure(*arguments)
        spent = sampling / (10 if case == "short" else 1)
        worths = " | ".join(f"{gain * spent / (spent + wait):.3g}" for wait in (first, warm))
        cells = f"{gain:.3g} | {cover:.3f} | {first:.1f} | {warm:.1f} | {worths} | {findings}"
        print(f"| {case} | {cells} |", flush=True)


def main(runs=8, *names):
    # The table counts each warning's finding instead.
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    for name in names or MODELS:
        study(name, int(runs))


if __name__ == "__main__":
    main(*sys.argv[1:])
