"""Tables 1 to 3 of South et al. (2023): means of a Cox process from 100 draws.

Our draws are from NUTS thinned by 3, where theirs are from SMC, and we average over 16 evenly
spaced cells. The true means are controlled estimates from 20,000 other draws.

usage: python -m benchmarks.cox [DIMENSIONS [RUNS [METHOD...]]]
"""

import sys
import warnings

import jax
import numpy as np

import cvjax
from cvjax import Lasso, Polynomial, Ridge

from .models import cox_process, gain, nuts_runs

# Statistical efficiency in 16, 64 and 256 dimensions. None where the paper has no figure.
PUBLISHED = {
    "CF": (44, 5.9, 2.0),
    "ZV1": (20, 4.5, None),
    "l-ZV1": (22, 12, 21.2),
    "r-ZV1": (20, 5.2, 2.1),
    "l-ZV2": (1200, 17.2, None),
    "r-ZV2": (21, 5.2, None),
    "l-ZV3": (500, None, None),
    "r-ZV3": (17, None, None),
    "l-ZV4": (320, None, None),
    "r-ZV4": (14, None, None),
    "sub1-ZV1": (24, 13.8, 21.1),
    "sub1-ZV2": (5000, 2505, 52.3),
    "sub1-ZV3": (3.5e6, 7182, 53.4),
    "sub1-ZV4": (6.9e7, 11081, 42.3),
    "crossval": (2.8e8, 7272, 32.3),
}


def method(name, own):
    if name == "CF":
        return cvjax.Kernel([cvjax.kernels.Gaussian(10 ** (i / 4 - 1.5)) for i in range(15)])
    if name == "crossval":
        return cvjax.Select(
            [Polynomial("auto", subset=own), Polynomial(1, Lasso()), Polynomial(1, Ridge())]
        )
    kind, order = name[:-3], int(name[-1])
    fit = {"l-": Lasso(), "r-": Ridge()}.get(kind, cvjax.LeastSquares())
    return Polynomial(order, fit, own if kind == "sub1-" else None)


def main(dimensions=0, runs=20, *names):
    runs, names = int(runs), names or PUBLISHED
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cvjax.SampleWarning)
    print("| dimensions | method | ours | published |")
    for column, side in enumerate((4, 8, 16)):
        if int(dimensions) not in (0, side**2):
            continue
        x, s = nuts_runs(*cox_process(side), runs + 200, 100, thin=3)
        # Sixteen evenly spaced cells stand for all. The last 200 runs give the true means.
        own = np.arange(0, side**2, side**2 // 16)[:, None]
        f = x[..., own[:, 0]]
        best = Polynomial(6, subset=own)
        truth = cvjax.estimate(f[runs:], x[runs:], score=s[runs:], method=best, chains=True).value
        for name in names:
            published = PUBLISHED[name][column]
            if published is None:
                continue
            options = {"method": method(name, own), "split": cvjax.Combined()}
            values = [cvjax.estimate(f[r], x[r], score=s[r], **options).value for r in range(runs)]
            ours = gain(values, f[:runs].mean(1), np.array(truth)).mean()
            print(f"| {side**2} | {name} | {ours:.3g} | {published:.3g} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
