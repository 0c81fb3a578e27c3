"""Is `cvjax.summary`, with no options, a better use of time than letting the sampler run on?

Each model has real data, and gets independent runs of 4 x 1,000 draws from BlackJAX's NUTS, in
float32. `pymc` is the radon model from PyMC's own sampler. Errors are taken against `truths.py`.

usage: python -m benchmarks.posteriors [RUNS [MODEL...]]
"""

import collections
import sys
import time
import warnings

import blackjax
import jax
import numpy as np
import numpyro
import pandas
from jax.flatten_util import ravel_pytree

import cvjax

from .real_models import LOCAL, MODELS, radon_in_pymc
from .truths import LEVELS, entries, truth
from .workloads import seconds

# Past this gain, an error is near the rounding of float32 and the error of the truth.
MOST_GAIN = 1e6
MOMENTS = ["mean", "sd"]


def tuned(model):
    """NUTS and its state after warm-up, and the log-density and the sites of a flat draw."""
    info = numpyro.infer.util.initialize_model(jax.random.key(0), model)
    start, unravel = ravel_pytree(info.param_info.z)

    def logdensity(x):
        return -info.potential_fn(unravel(x))

    def sites(x):
        return info.postprocess_fn(unravel(x))

    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=0.9)
    (state, settings), _ = warmup.run(jax.random.key(1), start, 1000)
    return blackjax.nuts(logdensity, **settings), state, logdensity, sites


def sampled(model, runs):
    """Draws shaped (run, chain, draw, d), one run's seconds, the log-density and the sites."""
    nuts, state, logdensity, sites = tuned(model)

    @jax.jit
    def chain(key):
        states = blackjax.util.run_inference_algorithm(key, nuts, 1050, state)[1][0]
        return states.position[50:]

    keys = jax.random.split(jax.random.key(2), 4 * runs)
    draws = np.reshape([chain(key) for key in keys], (runs, 4, 1000, -1))
    return draws, 4 * seconds(lambda: chain(keys[0])), logdensity, sites


def reported(sites):
    """The options of a summary that leaves out the auxiliary sites."""

    def derived(x):
        return {name: value for name, value in sites(x).items() if name not in ("z", "local")}

    return {"derived": derived, "var_names": "~x", "chains": True}


def as_columns(variables):
    """From arrays whose first axis is the draw."""
    columns = {}
    for name, x in variables.items():
        names = entries(name, *x.shape[1:]) if x.ndim > 1 else [name]
        columns |= dict(zip(names, np.reshape(x, (len(x), -1)).T.astype(float)))
    return pandas.DataFrame(columns)


def measure(summarise, runs, exact, sampling, columns=MOMENTS):
    """Gains are ratios of mean squared errors, as geometric means over rows and columns."""
    jax.clear_caches()
    tables, times = [], []
    for run in runs:
        began = time.perf_counter()
        tables.append(summarise(run))
        times.append(time.perf_counter() - began)
    value, doubt = (x.loc[tables[0].index, columns].to_numpy() for x in exact)
    ours, error, plain, plain_error = (
        np.array([t[[prefix + c for c in columns]] for t in tables])
        for prefix in ("", "mcse_", "plain_", "plain_mcse_")
    )
    squares, plain_squares, known = (ours - value) ** 2, (plain - value) ** 2, np.isfinite(value)
    logs = np.log(np.minimum(plain_squares.mean(0) / squares.mean(0), MOST_GAIN))
    shared = ~tables[0].index.str.replace(r"\[.*", "", regex=True).isin(LOCAL)
    gain, top = np.exp(np.nanmean(logs)), np.exp(np.nanmean(logs[shared]))
    findings = collections.Counter(name for t in tables for name in t.attrs["findings"])
    return {
        "NUTS s": sampling,
        "first s": times[0],
        "warm s": np.median(times[1:]),
        "gain": gain,
        "gain, shared": top,
        "worth": gain * sampling / (sampling + times[0]),
        "worth, shared": top * sampling / (sampling + times[0]),
        "cover": np.mean((squares < 4 * (error**2 + doubt**2))[:, known]),
        "plain cover": np.mean((plain_squares < 4 * (plain_error**2 + doubt**2))[:, known]),
        "truth's error over ours": np.median((doubt / error)[:, known]),
        "findings": ", ".join(f"{name} {count}" for name, count in findings.items()),
    }


def study(name, count):
    runs, sampling, logdensity, sites = sampled(MODELS[name], count)
    exact = truth(name, as_columns(jax.vmap(sites)(runs.reshape(-1, runs.shape[-1]))))
    options = reported(sites)

    def from_model(run, **more):
        return cvjax.summary(run, logdensity, **options, **more)

    def with_quantiles(run):
        return from_model(run, quantiles=list(LEVELS.values()))

    def from_scores(stored):
        return cvjax.summary(stored[0], score=stored[1], **options | {"derived": stored[2]})

    store = jax.jit(
        jax.vmap(jax.vmap(lambda x: (x, jax.grad(logdensity)(x), options["derived"](x))))
    )
    short = np.concatenate([runs[:, :, :100], runs[:, :, 500:600]])
    return {
        "model": measure(from_model, runs, exact, sampling),
        "scores": measure(from_scores, jax.device_get(list(map(store, runs))), exact, sampling),
        "short": measure(from_model, short, exact, sampling / 10),
        "quantiles": measure(with_quantiles, runs, exact, sampling, list(LEVELS)),
    }


def study_pymc(count):
    import pymc as pm

    model = radon_in_pymc()
    options = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    traces = [pm.sample(model=model, random_seed=seed, **options) for seed in range(count)]
    sampling = np.median([float(x.sample_stats["perf_counter_diff"].sum()) for x in traces])
    pooled = {
        name: np.concatenate([chain for x in traces for chain in x.posterior[name].values])
        for name in traces[0].posterior.data_vars
    }
    exact = truth("radon", as_columns(pooled))

    def summarise(**more):
        return lambda trace: cvjax.summary(trace, model, var_names="~z", **more)

    with_quantiles = summarise(quantiles=list(LEVELS.values()))
    return {
        "model": measure(summarise(), traces, exact, sampling),
        "quantiles": measure(with_quantiles, traces, exact, sampling, list(LEVELS)),
    }


def show(table):
    print(table.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


def main(runs=8, *names):
    # The table counts each warning's finding instead.
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    tables = {}
    for name in names or [*MODELS, "pymc"]:
        found = study_pymc(int(runs)) if name == "pymc" else study(name, int(runs))
        tables[name] = pandas.DataFrame(found.values(), list(found)).rename_axis(name)
        show(tables[name])
    every = pandas.concat(tables).drop(columns="findings").drop("pymc", errors="ignore")
    show(every.groupby(level=1, sort=False).median().rename_axis("median"))
    show(every.groupby(level=1, sort=False).min().rename_axis("least"))


if __name__ == "__main__":
    main(*sys.argv[1:])
