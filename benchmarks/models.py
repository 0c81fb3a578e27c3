"""Targets and a sampler that the accuracy benchmarks share."""

from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np


def table(name):
    return np.loadtxt(Path(__file__).parent / "data" / name, delimiter=",", skiprows=1)


def cox_process(side):
    """The log-density and prior mean of a log-Gaussian Cox process on the pines."""
    counts = np.histogram2d(*table("finpines.csv").T, side, [[-5, 5], [-8, 2]])[0].ravel()
    cells = np.indices((side, side)).reshape(2, -1).T
    distance = np.linalg.norm(cells[:, None] - cells, axis=-1)
    precision = np.linalg.inv(1.91 * np.exp(-distance * 33 / side))
    mean = np.full(side**2, np.log(126) - 1.91 / 2)

    def logdensity(x):
        return counts @ x - jnp.exp(x).sum() / side**2 - (x - mean) @ precision @ (x - mean) / 2

    return logdensity, mean


def nuts_runs(logdensity, start, runs, draws, thin=1, seed=0):
    """Consecutive stretches of one long NUTS chain, shaped (run, draw, ...), and their scores."""

    @jax.jit
    def sample(key):
        warmup_key, key = jax.random.split(key)
        warmup = blackjax.window_adaptation(blackjax.nuts, logdensity)
        (state, parameters), _ = warmup.run(warmup_key, start, 1000)
        nuts = blackjax.nuts(logdensity, **parameters)
        keep = lambda state, _: (state.position, state.logdensity_grad)  # noqa: E731
        return blackjax.util.run_inference_algorithm(
            key, nuts, runs * draws * thin, state, transform=keep
        )[1]

    return [np.array(x[::thin]).reshape(runs, draws, -1) for x in sample(jax.random.key(seed))]


def gain(estimates, plain, truth):
    """The mean squared error of the plain mean over that of the estimates, for each integrand."""
    return np.mean((plain - truth) ** 2, 0) / np.mean((np.array(estimates) - truth) ** 2, 0)
