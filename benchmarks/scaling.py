"""Time and peak memory as problems grow. Each row runs in a process of its own.

usage: python -m benchmarks.scaling [METHOD...]
"""

import multiprocessing
import resource
import sys

import jax

import cvjax

from .workloads import first_and_warm, log_gamma

# name: (method, [(draws, dimensions, integrands), ...])
CASES = {
    "quadratic": (cvjax.Polynomial(2), [(100_000, 10, 10), (1_000_000, 10, 10)]),
    "nystrom": (cvjax.Kernel(landmarks=500), [(50_000, 10, 10), (200_000, 10, 10)]),
    "default": (
        None,
        [
            (10_000, 10, 10),
            (100_000, 10, 10),
            (1_000_000, 10, 10),
            (1000, 2000, 10),
            (1000, 10, 2000),
        ],
    ),
}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name, n, d, k):
    jax.config.update("jax_enable_x64", True)
    f, x, s = log_gamma(n, d, k)
    first, warm = first_and_warm(
        lambda: cvjax.estimate(f, x, score=s, method=CASES[name][0]), 1 if name == "default" else 3
    )
    inputs = (f.nbytes + x.nbytes + s.nbytes) / 2**20
    cells = f"{warm:.3g} | {first - warm:.1f} | {inputs:.0f} | {peak_megabytes():.0f}"
    print(f"| {name} | {n:,} | {d:,} | {k:,} | {cells} |", flush=True)


if __name__ == "__main__":
    print("| method | draws | dimensions | integrands | warm s | compile s | inputs MB | peak MB |")
    for name in sys.argv[1:] or CASES:
        for size in CASES[name][1]:
            process = multiprocessing.get_context("spawn").Process(
                target=measure, args=(name, *size)
            )
            process.start()
            process.join()
