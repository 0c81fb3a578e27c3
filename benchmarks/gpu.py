"""Each way of using cvjax on an accelerator, timed beside the CPU, in float32.

It needs only cvjax's own dependencies. `python -m tests.gpu` checks the answers of the same cases.

usage: python -m benchmarks.gpu
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import cvjax

from .workloads import first_and_warm

SHAPE = 4.0
# The mean of sin(x), for x the log of a gamma variable.
SINE = special.gamma(SHAPE + 1j).imag / special.gamma(SHAPE)


def accelerator():
    if (device := jax.devices()[0]).platform == "cpu":
        sys.exit("JAX finds no GPU or other accelerator here, so nothing was run.")
    return device


def logdensity(x, shape=SHAPE):
    return jnp.sum(shape * x - jnp.exp(x))


def sines(x):
    return jnp.sin(x[:3])


def log_gammas(*shape):
    return np.log(np.random.default_rng(0).gamma(SHAPE, size=shape)).astype(np.float32)


# Each case gives a call that returns an estimate, and the truth.


def polynomial():
    x, method = jnp.asarray(log_gammas(2**14, 10)), cvjax.Polynomial(2)
    call = jax.jit(lambda x: cvjax.estimate(sines, x, logdensity, method=method))
    return lambda: call(x), SINE


def default_under_jit():
    x = jnp.asarray(log_gammas(4000, 30))
    call = jax.jit(lambda x: cvjax.estimate(sines, x, logdensity))
    return lambda: call(x), SINE


def default_on_the_device():
    x = jnp.asarray(log_gammas(4000, 30))
    return lambda: cvjax.estimate(sines, x, logdensity), SINE


def default_from_numpy():
    x = log_gammas(4000, 30)
    return lambda: cvjax.estimate(sines, x, logdensity), SINE


def conditional():
    def groups(x):
        return logdensity(x[0]) + jax.scipy.stats.norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()

    logs = log_gammas(2000, 1)
    x = np.c_[logs, np.exp(logs) * np.random.default_rng(1).normal(size=(2000, 100))]
    x = jnp.asarray(x, np.float32)
    method = cvjax.Conditional(cvjax.Polynomial(3), blocks=cvjax.find_blocks(x, groups))
    call = jax.jit(lambda x: cvjax.estimate(lambda v: v[1] ** 2, x, groups, method=method))
    return lambda: call(x), SHAPE * (SHAPE + 1)


def stream():
    x, sums = jnp.asarray(log_gammas(50, 2048, 10)), cvjax.stream(sines)

    def step(state, x):
        return sums.update(state, x, SHAPE - jnp.exp(x), chains=True), None

    call = jax.jit(lambda x: sums.result(jax.lax.scan(step, sums.init(x[0, 0]), x)[0]))
    return lambda: call(x), SINE


def neural():
    x, method = jnp.asarray(log_gammas(2000, 5)), cvjax.Neural(steps=100)
    return lambda: cvjax.estimate(sines, x, logdensity, method=method), SINE


def lattice():
    def sites(x):
        return jnp.sin(x).mean()

    x, method = jnp.asarray(log_gammas(500, 8, 8)), cvjax.Lattice((8, 8), steps=5)
    return lambda: cvjax.estimate(sites, x, logdensity, method=method), SINE


CASES = (
    *(polynomial, default_under_jit, default_on_the_device, default_from_numpy),
    *(conditional, stream, neural, lattice),
)


def main(device):
    print(f"| Case | Warm s on {device.device_kind} | CPU over that | Compile s | On the CPU |")
    for case in CASES:
        times = []
        for where in device, jax.devices("cpu")[0]:
            with jax.default_device(where):
                times.append(first_and_warm(case()[0], repeats=3))
        (first, warm), (cpu_first, cpu_warm) = times
        print(
            f"| {case.__name__} | {warm:.3g} | {cpu_warm / warm:.2g} | {first - warm:.1f} "
            f"| {cpu_first - cpu_warm:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(accelerator())
