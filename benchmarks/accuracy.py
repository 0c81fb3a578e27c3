"""The gain and the coverage of the default on targets with known answers.

usage: python -m benchmarks.accuracy [RUNS]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal, special, stats

import cvjax

from .models import gain


def gaussian(rng, n=200):
    x = rng.normal(size=(n, 3))
    f = np.c_[np.cos(x[:, 0]), np.exp(x[:, 1] / 2), np.exp(-(x**2).sum(1) / 2), abs(x[:, 2])]
    return f, x, -x, [np.exp(-0.5), np.exp(1 / 8), 2**-1.5, (2 / np.pi) ** 0.5]


def sixth_moment(rng):
    _, x, s, _ = gaussian(rng)
    return np.c_[x**6, x.sum(1) ** 6], x, s, [15, 15, 15, 405]


def dirichlet(rng):
    shape = np.linspace(1.5, 6, 8)
    g = rng.gamma(shape, size=(500, 8))
    return g / g.sum(1, keepdims=True), np.log(g), shape - g, shape / shape.sum()


def slow_chain(rng):
    z = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(1100, 4)), axis=0)[100:]
    # A logistic target, through its quantile function.
    x = stats.logistic.ppf(stats.norm.cdf(z))
    return (
        np.c_[x[:, 0] ** 2, np.cos(x[:, 1])],
        x,
        -np.tanh(x / 2),
        [np.pi**2 / 3, np.pi / np.sinh(np.pi)],
    )


def tails(rng):
    x = rng.standard_t(7, (400, 2))
    return x > [1, 2.5], x, -8 * x / (7 + x**2), stats.t(7).sf([1, 2.5])


def wide(rng):
    g = rng.gamma(4.0, size=(150, 100))
    return np.log(g[:, :8]), np.log(g), 4 - g, np.full(8, special.digamma(4))


CASES = {
    "Gaussian, smooth f (200, 3)": gaussian,
    "Gaussian, sixth moments (200, 3)": sixth_moment,
    "Dirichlet means (500, 8)": dirichlet,
    "Logistic, autocorrelation 0.9 (1,000, 4)": slow_chain,
    "Student t, tail probabilities (400, 2)": tails,
    "Log-gamma means (150, 100)": wide,
}


# name: (the law of each coordinate, its log-density, the draws' shape, the mean of the cosine)
LONG_TAILS = {
    "Log-gamma (2,500, 1)": (
        stats.loggamma(2),
        lambda x: jnp.sum(2 * x - jnp.exp(x)),
        (2500, 1),
        special.gamma(2 + 1j).real,
    ),
    "Logistic (2,500, 3)": (
        stats.logistic(),
        lambda x: jax.scipy.stats.logistic.logpdf(x).sum(),
        (2500, 3),
        np.pi / np.sinh(np.pi),
    ),
}


def oscillations(runs):
    """A cosine goes on oscillating past the last draw, where only the model can show it."""
    print("| target | given | gain | coverage | by two errors |")
    for name, (law, logdensity, shape, truth) in LONG_TAILS.items():
        data = [law.rvs(shape, random_state=seed) for seed in range(runs)]
        score = jax.vmap(jax.grad(logdensity))
        for given, results in {
            "functions": [cvjax.estimate(jnp.cos, x, logdensity) for x in data],
            "arrays": [cvjax.estimate(np.cos(x), x, score=score(x)) for x in data],
        }.items():
            value, plain, stderr, high = np.swapaxes(
                [(r.value, r.plain, r.stderr, r.interval()[1]) for r in results], 0, 1
            )
            covered, near = ((abs(value - truth) <= x).mean() for x in (high - value, 2 * stderr))
            mean_gain = stats.gmean(gain(value, plain, truth))
            print(f"| {name} | {given} | {mean_gain:.3g} | {covered:.2f} | {near:.2f} |")


def main(runs=50):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)
    print("| case (draws, dimensions) | order 1 | order 2 | default | coverage | plain coverage |")
    for name, case in CASES.items():
        data = [case(np.random.default_rng(seed)) for seed in range(runs)]
        truth, (n, d), cells = np.array(data[0][3]), data[0][1].shape, []
        for method in cvjax.Polynomial(1), cvjax.Polynomial(2), None:
            if method and method.order == 2 and d * (d + 3) / 2 >= n:
                cells.append("")
                continue
            results = [cvjax.estimate(f, x, score=s, method=method) for f, x, s, _ in data]
            plain = np.array([r.plain for r in results])
            gains = np.minimum(gain([r.value for r in results], plain, truth), 1e6)
            cells.append(f"{np.exp(np.log(gains).mean()):.3g}")
        low, high = np.array([r.interval() for r in results]).swapaxes(0, 1)
        half = [stats.t.ppf(0.975, r.plain_dof) * r.plain_stderr for r in results]
        covered = ((low <= truth) & (truth <= high)).mean(), (abs(plain - truth) <= half).mean()
        print(f"| {name} | {' | '.join(cells)} | {covered[0]:.2f} | {covered[1]:.2f} |", flush=True)
    oscillations(runs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
