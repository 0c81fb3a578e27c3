"""Warm, eager calls of `cvjax.estimate` against NumPy, SciPy and scikit-learn in the same run.

usage: python -m benchmarks.speed [--float32] [WORKLOAD...]
"""

import math
import sys
import time
import warnings

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.linear_model import LassoCV

import cvjax

from .workloads import first_and_warm, log_gamma, numpy_design, seconds


def least_squares(n, d, order):
    f, x, s = log_gamma(n, d, d)

    def baseline():
        return np.linalg.lstsq(np.c_[np.ones(n), numpy_design(x, s, order)], f)[0][0]

    def ours():
        return cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(order))

    return baseline, ours, lambda value: f"differ by {np.abs(value - ours().value).max():.0e}"


def lasso(n, d, k, order):
    f, x, s = log_gamma(n, d, k)
    method = cvjax.Polynomial(order, cvjax.Lasso())

    def baseline():
        design = numpy_design(x, s, order)
        spread = design.std(0)
        search = LassoCV(cv=10, alphas=100, eps=1e-4, n_jobs=2)
        with warnings.catch_warnings(action="ignore"):
            return np.array([search.fit(design / spread, y).coef_ / spread for y in f.T]).T

    def check(coefficients):
        new_f, new_x, new_s = log_gamma(20_000, d, k, seed=1)
        theirs = (new_f - numpy_design(new_x, new_s, order) @ coefficients).var(0)
        control = jax.vmap(cvjax.fit(f, x, score=s, method=method))(new_x, new_s)
        ratio = np.exp(np.log((new_f - control).var(0) / theirs).mean())
        return f"held-out error {ratio:.3f} of the baseline's"

    return baseline, lambda: cvjax.estimate(f, x, score=s, method=method), check


def numpy_stein_gram(x, s, scale):
    """The first-order Stein kernel of the Gaussian kernel, as two matrix products."""
    x, s, one = x / scale, s * scale, np.ones(len(x))
    norms = (x**2).sum(1)
    own = x.shape[1] + 2 * (x * s).sum(1) - 4 * norms
    gram = np.c_[2 * x, -norms, -one] @ np.c_[x, one, norms].T
    np.exp(gram, out=gram)
    gram *= np.c_[s - 2 * x, 4 * x, own, one] / scale**2 @ np.c_[s - 2 * x, x, one, own].T
    return gram


def scipy_functional(gram, f):
    """The constant and the dual coefficients of the interpolant. It overwrites `gram`."""
    np.fill_diagonal(gram, (1 + 1e-12) * gram.diagonal())
    factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
    solved = cho_solve(factor, np.c_[np.ones(len(f)), f], check_finite=False)
    constant = solved[:, 1:].sum(0) / solved[:, 0].sum()
    return constant, solved[:, 1:] - solved[:, :1] * constant


def kernel(n, k, scales):
    f, x, s = log_gamma(n, 10, k)
    method = cvjax.Kernel([cvjax.kernels.Gaussian(scale) for scale in scales], stein_order=1)

    def validation_error(scale):
        gram, total = numpy_stein_gram(x, s, scale), 0
        for test in np.array_split(np.arange(n), 5):
            train = np.setdiff1d(np.arange(n), test)
            constant, dual = scipy_functional(gram[np.ix_(train, train)], f[train])
            total += ((f[test] - constant - gram[np.ix_(test, train)] @ dual) ** 2).sum()
        return total

    def baseline():
        scale = min(scales, key=validation_error) if len(scales) > 1 else scales[0]
        return scipy_functional(numpy_stein_gram(x, s, scale), f)[0]

    def ours():
        return cvjax.estimate(f, x, score=s, method=method)

    return baseline, ours, lambda value: f"differ by {np.abs(value - ours().value).max():.0e}"


def gram_operations(n, d, order):
    """Those of the smaller Gram matrix of n draws and p controls, using its symmetry."""
    p = math.comb(d + order, d) - 1
    return n * p * min(n, p)


def product_rate():
    """Floating-point operations a second, in a large matrix product."""
    x, product = jax.numpy.ones((3000, 3000)), jax.jit(lambda x: x @ x)
    return 2 * len(x) ** 3 / first_and_warm(lambda: product(x), 3)[1]


# name: (repeats of the baseline, set-up, operations). Those of a kernel are for a Cholesky factor
# and its inverse.
WORKLOADS = {
    "long": (15, lambda: least_squares(100_000, 10, 2), gram_operations(100_000, 10, 2)),
    "cubic": (15, lambda: least_squares(10_000, 11, 3), gram_operations(10_000, 11, 3)),
    "lasso": (3, lambda: lasso(1000, 11, 11, 3), gram_operations(1000, 11, 3)),
    "wide": (1, lambda: lasso(800, 61, 8, 2), gram_operations(800, 61, 2)),
    "kernel": (5, lambda: kernel(4000, 10, [2.0]), 4000**3 * 2 / 3),
    "scales": (5, lambda: kernel(1000, 1, 10 ** (np.arange(15) / 4 - 1.5)), 15e9 * 2 / 3),
}


def main(arguments):
    jax.config.update("jax_enable_x64", "--float32" not in arguments)
    rate = product_rate()
    print(f"A matrix product does {rate / 1e9:.0f} billion operations a second.")
    print("| workload | baseline s | cvjax s | ratio | compile s | share of that rate | check |")
    for name in [name for name in arguments if name != "--float32"] or WORKLOADS:
        repeats, set_up, operations = WORKLOADS[name]
        baseline, ours, check = set_up()
        first, rounds = seconds(ours), []
        # The two take turns, since the speed of a shared machine drifts.
        for _ in range(repeats):
            _, warm = first_and_warm(ours, 3)
            began = time.perf_counter()
            answer = baseline()
            rounds.append((time.perf_counter() - began, warm))
        base, warm = np.median(rounds, 0)
        cells = f"{base:.3g} | {warm:.3g} | {base / warm:.1f} | {first - warm:.1f}"
        share = operations / warm / rate
        print(f"| {name} | {cells} | {share:.0%} | {check(answer)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
