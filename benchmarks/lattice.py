"""`cvjax.Lattice` on scalar field theory in two dimensions, in float32.

The integrands are the correlations of time slices 0 to 3 apart. A gain is a ratio of variances on
draws that the fit did not see, as a geometric mean over those.

usage: python -m benchmarks.lattice [gains | scaling | memory]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import cvjax
from examples import scalar_field

from .workloads import seconds

# name: (squared mass, coupling)
THEORIES = {"weak": (0.1, 0.5), "strong": (0.1, 24.0), "double well": (-2.2, 24.0)}
SIDES = 16, 32, 64


def problem(theory, side, count):
    logdensity = functools.partial(scalar_field.logdensity, *THEORIES[theory])
    fields = scalar_field.sample(logdensity, (side, side), count, jax.random.key(1))
    values = jax.vmap(scalar_field.correlator)(fields)[:, :4]
    return values, fields, jax.vmap(jax.grad(logdensity))(fields)


def fitted(method, values, fields, scores):
    return jax.block_until_ready(cvjax.fit(values, fields, score=scores, method=method))


def gains():
    print("| theory | draws | steps | gain | seconds | mean of the control, in errors |")
    for count, steps in (2000, 0), (2000, 30), (200, 0):
        for theory in THEORIES:
            arrays, found = problem(theory, 16, count + 2000), []
            training = cvjax.Lattice((16, 16), steps=steps), *(x[:count] for x in arrays)
            time = seconds(lambda found=found, t=training: found.append(fitted(*t)))
            values, *new = (x[count:] for x in arrays)
            control = jax.lax.map(lambda row, cv=found[0]: cv(*row), new, batch_size=100)
            gain = jnp.exp(jnp.log(values.var(0) / (values - control).var(0)).mean())
            means = control.reshape(20, 100, -1).mean(1)
            z = abs(means.mean(0) / means.std(0, ddof=1)).max() * 20**0.5
            print(
                f"| {theory} | {count} | {steps} | {gain:.3g} | {time:.0f} | {z:.1f} |", flush=True
            )


def scaling():
    """Five steps on 500 draws."""
    print("| side | warm s | compile s |")
    for side in SIDES:
        arrays = jax.tree.map(np.asarray, problem("strong", side, 500))
        run = functools.partial(fitted, cvjax.Lattice((side, side), steps=5), *arrays)
        first, warm = seconds(run), seconds(run)
        print(f"| {side} | {warm:.1f} | {first - warm:.0f} |", flush=True)


def memory():
    """What XLA sets aside for the same fit, besides its inputs."""
    print("| side | MB |")
    for side in SIDES:
        values, fields = (jax.ShapeDtypeStruct((500, *x), float) for x in ((4,), (side, side)))
        fit = jax.jit(functools.partial(fitted, cvjax.Lattice((side, side), steps=5)))
        needed = fit.lower(values, fields, fields).compile().memory_analysis().temp_size_in_bytes
        print(f"| {side} | {needed / 2**20:.0f} |", flush=True)


EXPERIMENTS = {"gains": gains, "scaling": scaling, "memory": memory}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
