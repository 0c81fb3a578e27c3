"""The error and the coverage of densities and highest-density intervals, on known distributions.

usage: python -m benchmarks.estimands [RUNS] [TARGET...]

Each run has 4 x 500 draws of two correlated variables, of which the first has the target's law.
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import optimize, signal, special, stats

import cvjax


class Mixture(stats.rv_continuous):
    """Of two unit normals, whose means are `gap` apart."""

    def _pdf(self, x, gap):
        return 0.6 * stats.norm.pdf(x) + 0.4 * stats.norm.pdf(x - gap)

    def _cdf(self, x, gap):
        return 0.6 * special.ndtr(x) + 0.4 * special.ndtr(x - gap)

    def _ppf(self, p, gap):
        x = np.linspace(-7, np.max(gap) + 7, 200_001)
        return np.interp(p, self._cdf(x, np.max(gap)), x)


def log_mixture(gap):
    return lambda x: jnp.logaddexp(jnp.log(0.6) - x**2 / 2, jnp.log(0.4) - (x - gap) ** 2 / 2)


def log_gamma(shape):
    return lambda x: shape * x - jnp.exp(x)


# name: (the quantity's law, the sampler's coordinate from it, the inverse, its log-density)
TARGETS = {
    "normal": (stats.norm(), None, None, lambda x: -(x**2) / 2),
    "log-gamma": (stats.loggamma(4), None, None, log_gamma(4)),
    "t(3)": (stats.t(3), None, None, lambda x: -2 * jnp.log1p(x**2 / 3)),
    "gamma(3)": (stats.gamma(3), np.log, jnp.exp, log_gamma(3)),
    "log-normal": (stats.lognorm(1), np.log, jnp.exp, lambda x: -(x**2) / 2),
    "half-normal": (stats.halfnorm(), np.log, jnp.exp, lambda x: x - jnp.exp(2 * x) / 2),
    "gamma(0.5)": (stats.gamma(0.5), np.log, jnp.exp, log_gamma(0.5)),
    "two modes": (Mixture()(3.5), None, None, log_mixture(3.5)),
    "far modes": (Mixture()(8.0), None, None, log_mixture(8.0)),
}
MASS = 0.9


def shortest(law):
    def width(start):
        return law.ppf(start + MASS) - law.ppf(start)

    starts = np.linspace(1e-12, 1 - MASS - 1e-12, 201)
    best = starts[np.argmin(width(starts))]
    bounds = max(best - 1e-3, 1e-12), min(best + 1e-3, starts[-1])
    start = optimize.minimize_scalar(width, bounds=bounds, options={"xatol": 1e-10}).x
    return law.ppf([start, start + MASS])


def shortest_among(values):
    values = np.sort(values.ravel())
    count = int(MASS * len(values))
    start = np.argmin(values[count:] - values[:-count])
    return values[[start, start + count]]


def run(name, seed, memory, named):
    """The errors and error bars of a density and of an interval, and their rivals' errors."""
    law, to_sampled, to_value, logdensity = TARGETS[name]
    noise = np.random.default_rng(seed).normal(size=(4, 500, 2))
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    z = signal.lfilter([1], [1, -memory], noise, axis=1)
    values = law.ppf(special.ndtr(z[..., 0]))
    x = to_sampled(values) if to_sampled else values
    draws = np.stack([x, x / 2 + z[..., 1]], -1).astype(np.float32)

    def joint(x):
        return logdensity(x[0]) - (x[1] - x[0] / 2) ** 2 / 2

    def f(x):
        return to_value(x[0]) if to_value else x[0]

    posterior = cvjax.Posterior(
        draws, joint, chains=True, method=cvjax.Polynomial(2) if named else None
    )
    grid = np.linspace(*law.ppf([0.03, 0.97]), 15)
    rivals = stats.gaussian_kde(values.ravel())(grid), shortest_among(values)
    results, truths = (
        (posterior.density(f, grid), posterior.hdi(f, MASS)),
        (law.pdf(grid), shortest(law)),
    )
    rows = []
    for result, rival, truth in zip(results, rivals, truths):
        low, high = result.interval()
        covered = (low <= truth) & (truth <= high)
        rows.append([result.value - truth, result.stderr, covered, rival - truth])
    return *rows, results[1].findings["two_modes"]


def main(runs=20, *names):
    print("| target | draws | method | density: gain, coverage, width | interval | two modes |")
    for name in names or TARGETS:
        for memory, named in (0.0, False), (0.6, False), (0.6, True):
            *found, modes = zip(*(run(name, seed, memory, named) for seed in range(int(runs))))
            cells = []
            for rows in found:
                error, stderr, covered, rival = np.array(rows, float).swapaxes(0, 1)
                gain = np.sum(rival**2) / np.sum(error**2)
                width = np.median(np.sqrt(np.mean(stderr**2, 0) / np.mean(error**2, 0)))
                cells.append(f"{gain:.3g}, {covered.mean():.2f}, {width:.1f}")
            kind = f"{'chains' if memory else 'independent'} | {'order 2' if named else 'default'}"
            print(f"| {name} | {kind} | {' | '.join(cells)} | {np.mean(modes):.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
