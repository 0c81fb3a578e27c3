"""A first summary of many predictions from 4 x 1,000 draws, beside `arviz.summary` of the same.

usage: python -m benchmarks.wide [PREDICTIONS]
"""

import sys

import arviz
import numpy as np
import xarray

import cvjax

from .workloads import log_gamma, seconds


def main(count=2000):
    _, draws, scores = (x.reshape(4, 1000, -1) for x in log_gamma(4000, 30, 1))
    design = np.random.default_rng(1).normal(size=(30, count)) / 30**0.5
    predictions = 1 / (1 + np.exp(-draws @ design))
    dataset = xarray.Dataset({"p": (("chain", "draw", "case"), predictions)})
    run = cvjax.interop.Run({"p": predictions}, draws=draws, score=scores, chains=True)
    theirs = seconds(lambda: arviz.summary(dataset))
    first, warm = (seconds(lambda: cvjax.summary(run)) for _ in range(2))
    print(f"ArviZ {theirs:.1f} s. cvjax {first:.1f} s at first ({first / theirs:.1f} times that),")
    print(f"and {warm:.1f} s warm.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
