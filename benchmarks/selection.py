"""OLS, LASSO, LSLASSO and LSLASSOX on the capture and sonar data, after Leluc et al. (2021).

The integrand is the log-likelihood under a uniform prior, the first term of the thermodynamic
evidence. Each cell is the gain over the plain mean, and the seconds for one warm call.

Compare the trends alone, since their slides define neither their efficiency nor their integrand.
On sonar ours gains nothing from products of single coordinates, which disagrees with the slides.

usage: python -m benchmarks.selection [RUNS [DRAWS [MOST_CONTROLS]]]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import cvjax
from examples import recapture

from .models import gain, table


def capture(theta):
    identified = jnp.append(theta[:10], theta[10] * theta[11])
    return recapture.loglikelihood(jax.scipy.special.logit(identified))


def sonar(theta):
    data = table("sonar.csv")
    logits = np.c_[np.ones(len(data)), data[:, :-1]] @ (2 * theta - 1)
    return jnp.sum(data[:, -1] * logits - jax.nn.softplus(logits))


# name: (log-likelihood, dimensions, coordinates in a product, cap, total degrees)
MODELS = {
    "capture": (capture, 12, 2, 10, (2, 4, 6, 10, 15)),
    "sonar": (sonar, 61, 1, 20, (1, 3, 5, 10, 20)),
}


def main(runs=10, n=2000, most_controls=6000):
    jax.config.update("jax_enable_x64", True)
    fits = {
        "OLS": cvjax.LeastSquares(),
        "LASSO": cvjax.Lasso(folds=5),
        "LSLASSO": cvjax.LassoThenLeastSquares(search=True, folds=5),
        "LSLASSOX": cvjax.LassoThenLeastSquares(700 if n <= 2000 else 1000, search=True, folds=5),
    }
    print(f"| data | controls | {' | '.join(fits)} |")
    for name, (loglikelihood, d, interactions, cap, degrees) in MODELS.items():
        evaluate = jax.jit(jax.vmap(loglikelihood))
        sobol = qmc.Sobol(d, bits=50, rng=0)
        truth = np.mean([evaluate(sobol.random(2**15)).mean() for _ in range(64)])
        x = np.random.default_rng(0).uniform(size=(runs, n, d))
        f = np.array([evaluate(run) for run in x])
        for degree in degrees:
            cells = []
            if (
                cvjax.controls.legendre(x[0, :2], degree, cap, interactions=interactions).shape[1]
                > most_controls
            ):
                break
            for fit in fits.values():
                values, times = [], []
                for r in range(runs):
                    basis = cvjax.controls.legendre(x[r], degree, cap, interactions=interactions)
                    if isinstance(fit, cvjax.LeastSquares) and basis.shape[1] >= n:
                        break
                    began = time.perf_counter()
                    values.append(
                        float(cvjax.estimate(f[r], x[r], method=cvjax.Controls(basis, fit)).value)
                    )
                    times.append(time.perf_counter() - began)
                cells.append(
                    f"{gain(values, f.mean(1), truth):.3g} in {np.median(times):.2f} s"
                    if values
                    else ""
                )
            print(f"| {name} | {basis.shape[1]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
