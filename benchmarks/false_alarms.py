"""How often a sound run fails the test of Stein's identity, and so loses its gain.

The targets are those of `calibration.py`: several sizes, margins and kinds of sampler.

usage: python -m benchmarks.false_alarms [RUNS]
"""

import itertools
import sys

import numpy as np

import cvjax

from .calibration import MARGINS, SAMPLERS, SIZES, simulate


def main(runs=20):
    rng = np.random.default_rng(0)
    print("| draws, dimensions | runs | failures |")
    for size in SIZES:
        failed = []
        for family, sampler, _ in itertools.product(MARGINS, SAMPLERS, range(runs)):
            _, x, s, logs = simulate(rng, size, family, sampler)
            failed.append(bool(cvjax.diagnose(x, score=s, log_weights=logs).findings["stein"]))
        print(f"| {size[0]:,}, {size[1]} | {len(failed)} | {sum(failed)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
