"""The time of a new question to a `Posterior`, over that of a call from the draws.

usage: python -m benchmarks.questions [DIMENSION]
"""

import sys
import time

import jax.numpy as jnp
import numpy as np

import cvjax


def seconds(call):
    began = time.perf_counter()
    np.asarray(call().value)
    return time.perf_counter() - began


def main(d=60):
    random = np.random.default_rng(0)
    mixing = np.linalg.cholesky(0.5 ** abs(np.subtract.outer(np.arange(d), np.arange(d))))
    draws = (np.log(random.gamma(4, size=(4, 1000, d))) @ mixing.T).astype(np.float32)
    unmixing = jnp.asarray(np.linalg.inv(mixing), np.float32)

    def logdensity(x):
        return jnp.sum(4 * (unmixing @ x) - jnp.exp(unmixing @ x))

    def product(j):
        return lambda x: x[j] * x[j + 1]

    def whole(j):
        return seconds(lambda: cvjax.estimate(product(j), draws, logdensity, chains=True))

    def asked(j):
        return seconds(lambda: posterior.estimate(product(j)))

    print(f"The first call, which compiles the model: {whole(0):.2f} s")
    posterior = cvjax.Posterior(draws, logdensity, chains=True)
    asked(0)
    for name, places in ("compiled already", [0] * 5), ("new", range(1, 6)):
        # A new function is new to each side.
        times = np.median([(asked(j), whole(j and j + 5)) for j in places], 0)
        print(f"f is {name}: {times[0]:.2f} s of {times[1]:.2f} s, or {times[0] / times[1]:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
