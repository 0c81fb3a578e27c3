"""Fit the constant of the error bar, and see how the intervals then cover.

The targets span dimensions, autocorrelation, skewness and weights, and have known means. The
argument and the symbols are those of `cvjax/_error_bars/controlled.py`.

usage: python -m benchmarks.calibration [RUNS]
"""

import itertools
import sys

import jax
import numpy as np
from scipy import optimize, signal, special, stats

import cvjax
from cvjax._data.folds import default_folds
from cvjax._error_bars import controlled
from cvjax._error_bars.batches import batches_of

from .workloads import sample_of

SIZES = (80, 40), (150, 3), (150, 24), (600, 2), (600, 8), (2000, 5), (2000, 40)
# name: (the distribution of each independent component, its score)
MARGINS = {
    "normal": (stats.norm(), lambda y: -y),
    "skewed": (stats.loggamma(2), lambda y: 2 - np.exp(y)),
    "mildly skewed": (stats.loggamma(12, -8, 3.3), lambda y: (12 - np.exp((y + 8) / 3.3)) / 3.3),
    "heavy-tailed": (stats.t(9), lambda y: -10 * y / (9 + y**2)),
}
SAMPLERS = "independent", "autocorrelated", "weighted"
# The first few integrands come a second time, with a ripple of this size.
FLOORS = np.tile([0.01, 0.1], 3)


def smooth(y):
    a, b = y[..., 0], y[..., 1]
    curves = np.tanh(a), special.expit(2 * b), np.logaddexp(0, a + b), np.cos(a - b / 2)
    # These grow like exponentials where draws fall, and yet have a mean under every target.
    steep = np.exp(4 * np.arcsinh(a / 3)), np.exp(6 * np.arcsinh(b / 8))
    return np.stack([a, b**2, a * b, np.exp(-(a**2 + b**2) / 4), *curves, *steep], -1)


def ripple(y):
    """Too fast for any control to follow, so it puts a floor under the residuals."""
    return np.sin(9 * y)


def from_normal(margin, z):
    return np.where(z < 0, margin.ppf(special.ndtr(z)), margin.isf(special.ndtr(-z)))


def truth(margin, dimension):
    z = np.linspace(-8, 8, 641)
    y, weights = from_normal(margin, z), special.softmax(-(z**2) / 2)
    means = np.einsum("i,j,ijk->k", weights, weights, smooth(np.stack(np.meshgrid(y, y), -1)))
    return np.r_[means, means[: len(FLOORS)] + FLOORS * dimension**0.5 * (weights @ ripple(y))]


def simulate(rng, size, family, sampler):
    """Values, draws, scores and log weights. Half of the targets mix their components."""
    (margin, score), z, logs = MARGINS[family], rng.normal(size=size), np.zeros(size[0])
    if sampler == "autocorrelated":
        z[1:] *= 0.6
        z = signal.lfilter([1], [1, -0.8], z, axis=0)
    if sampler == "weighted":
        moved = 1.25 * z[:, :2] + 0.3
        logs, z[:, :2] = (z[:, :2] ** 2 - moved**2).sum(1) / 2, moved
    y = from_normal(margin, z)
    mixing = np.eye(size[1]) + rng.integers(2) * rng.normal(size=(size[1],) * 2) / size[1] / 2
    floor = FLOORS * ripple(y).sum(1, keepdims=True) / size[1] ** 0.5
    return (
        np.c_[smooth(y), smooth(y)[:, : len(FLOORS)] + floor],
        y @ mixing.T,
        score(y) @ np.linalg.inv(mixing),
        logs,
    )


def parts_of(sample, folds, left_out):
    """The estimate, the variance from the first two sources, its dof, g and the exposure.

    Last comes the variance from the first source alone.
    """
    values = batches_of(sample, folds)
    residuals = values.minus(left_out.held_out)
    first = residuals.average()
    mean = controlled.with_shared_fits(first, values, residuals, left_out.training_means)
    third = controlled.seen_gain(values, residuals), controlled.exposure(values, residuals)
    value, unit = sample.centre + sample.scale * mean.value, sample.scale**2
    return value, mean.variance * unit, mean.dof, *third, first.variance * unit


def study(runs):
    """A label for each estimate, and rows of its error and the rest of `parts_of`."""
    labels, rows = [], []
    for size, family, sampler in itertools.product(SIZES, MARGINS, SAMPLERS):
        rng, means = np.random.default_rng(len(rows)), truth(MARGINS[family][0], size[1])
        for _ in range(runs):
            f, x, s, logs = simulate(rng, size, family, sampler)
            with np.errstate(all="ignore"):
                sample = sample_of(f, x, s, logs)
                folds = default_folds(sample)
                left_out = cvjax.Auto().leave_folds_out(sample, folds, jax.random.key(0), False)
                value, *rest = map(np.array, parts_of(sample, folds, left_out))
            # Where the fit is exact, the error is that of rounding and of the quadrature.
            for row in np.c_[value - means, *rest][rest[0] > 1e-18]:
                labels.append((f"{size[0]:,} draws, {size[1]} dimensions", family, sampler))
                rows.append(row)
    return np.array(labels), np.array(rows).T


def stderr(rows, optimism):
    _, seen, _, gain, exposure, _ = rows
    return np.sqrt(seen * gain ** np.minimum(optimism * np.log(gain) * exposure, 0.5))


def fitted(rows):
    """The constant that puts the log of each half-width at the 95% point of the log of its error.

    That is a quantile regression (Koenker and Bassett, 1978).
    """
    errors = np.abs(rows[0]) / stats.t.ppf(0.975, rows[2])

    def check_loss(optimism):
        excess = np.log(errors / stderr(rows, optimism))
        return np.mean(excess * (0.95 - (excess < 0)))

    return optimize.minimize_scalar(check_loss, bounds=(0, 1)).x


def main(runs=5):
    jax.config.update("jax_enable_x64", True)
    labels, rows = study(runs)
    print(f"The best OPTIMISM is {fitted(rows):.3f}.")
    ratio = np.abs(rows[0]) / stderr(rows, controlled.OPTIMISM)
    covered = ratio <= stats.t.ppf(0.975, rows[2])
    two_parts, one_part = (np.abs(rows[0]) <= 2 * rows[i] ** 0.5 for i in (1, -1))
    print("| runs | 95% interval | 2 errors | without the third part | and the second |")
    for name in "all", *dict.fromkeys(labels.T.ravel()):
        chosen = (labels == name).any(1) | (name == "all")
        cells = (f"{x[chosen].mean():.2f}" for x in (covered, ratio <= 2, two_parts, one_part))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
