"""OLS, LASSO, LSLASSO and LSLASSOX on the capture and sonar data, after Leluc et al. (2021).

The integrand is the log-likelihood under a uniform prior, the first term of the thermodynamic
evidence. Each cell is the gain over the plain mean, and in brackets the published figure.

Compare the trends alone. The authors' slides call their figure a global efficiency, and define
neither that nor their integrand.

usage: python -m benchmarks.selection [capture|sonar [RUNS [MOST_CONTROLS]]]
"""

import sys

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
# With 2,000 draws: for each of those degrees, OLS, LASSO, LSLASSO and LSLASSOX.
PUBLISHED = {
    "capture": [
        (8.23, 7.84, 7.70, 7.59),
        (10.3, 10.5, 10.4, 9.77),
        (5.21, 5.88, 4.54, 7.58),
        (0.01, 2.80, 1.42, 2.73),
        (0.005, 0.85, 0.43, 1.04),
    ],
    "sonar": [
        (0.27, 0.27, 0.26, 0.26),
        (0.33, 0.35, 0.33, 0.35),
        (3.87, 3.96, 3.85, 3.80),
        (4.68, 5.55, 4.90, 4.81),
        (1.47, 3.00, 2.19, 3.17),
    ],
}
DRAWS = 2000
FITS = {
    "OLS": cvjax.LeastSquares(),
    "LASSO": cvjax.Lasso(folds=5),
    "LSLASSO": cvjax.LassoThenLeastSquares(search=True, folds=5),
    "LSLASSOX": cvjax.LassoThenLeastSquares(700, search=True, folds=5),
}


def compare(name, runs, most_controls):
    loglikelihood, d, interactions, cap, degrees = MODELS[name]
    evaluate, sobol = jax.jit(jax.vmap(loglikelihood)), qmc.Sobol(d, bits=50, rng=0)
    truth = np.mean([evaluate(sobol.random(2**15)).mean() for _ in range(64)])
    x = np.random.default_rng(0).uniform(size=(runs, DRAWS, d))
    f = np.array([evaluate(run) for run in x])
    for degree, published in zip(degrees, PUBLISHED[name]):

        def basis(draws, degree=degree):
            return cvjax.controls.legendre(draws, degree, cap, interactions=interactions)

        if (size := basis(x[0, :2]).shape[1]) > most_controls:
            return
        cells = []
        for (label, fit), theirs in zip(FITS.items(), published):
            if label == "OLS" and size >= DRAWS:
                cells.append(f"refused ({theirs})")
                continue
            methods = (cvjax.Controls(basis(run), fit) for run in x)
            values = [float(cvjax.estimate(*run, method=m).value) for *run, m in zip(f, x, methods)]
            cells.append(f"{gain(values, f.mean(1), truth):.3g} ({theirs})")
        print(f"| {name} | {size} | {' | '.join(cells)} |", flush=True)


def main(name=None, runs=10, most_controls=6000):
    jax.config.update("jax_enable_x64", True)
    print(f"| data | controls | {' | '.join(FITS)} |")
    for each in [name] if name else MODELS:
        compare(each, int(runs), int(most_controls))


if __name__ == "__main__":
    main(*sys.argv[1:])
