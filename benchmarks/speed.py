"""Warm, eager calls of `cvjax.estimate` against NumPy, SciPy and scikit-learn in the same run.

usage: python -m benchmarks.speed [WORKLOAD...]
"""

import sys
import time

import jax
import numpy as np

import cvjax

from .workloads import first_and_warm, log_gamma, numpy_design


def least_squares(n, d, order):
    f, x, s = log_gamma(n, d, d)

    def baseline():
        return np.linalg.lstsq(np.c_[np.ones(n), numpy_design(x, s, order)], f)[0][0]

    def ours():
        return cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(order))

    return baseline, ours, lambda value: f"differ by {np.abs(value - ours().value).max():.0e}"


# name: (target ratio, repeats of the baseline, set-up)
WORKLOADS = {
    "long": (6, 5, lambda: least_squares(100_000, 10, 2)),
    "cubic": (1.5, 5, lambda: least_squares(10_000, 11, 3)),
}


def main(names):
    jax.config.update("jax_enable_x64", True)
    print("| workload | baseline s | cvjax s | ratio | target | compile s | check |")
    for name in names or WORKLOADS:
        target, repeats, set_up = WORKLOADS[name]
        baseline, ours, check = set_up()
        first, warm = first_and_warm(ours, 3 * repeats)
        times = []
        for _ in range(repeats):
            began = time.perf_counter()
            answer = baseline()
            times.append(time.perf_counter() - began)
        base = np.median(times)
        cells = f"{base:.3g} | {warm:.3g} | {base / warm:.1f} | {target} | {first - warm:.1f}"
        print(f"| {name} | {cells} | {check(answer)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
