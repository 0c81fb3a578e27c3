"""Angles, in float32.

In `default`, a gain is the plain mean's squared error over ours, in 20 runs, against a closed form.
In `xy`, it is a ratio of variances on draws that the fit did not see.

usage: python -m benchmarks.angles [default | xy]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import cvjax

from .workloads import seconds

TURN = 2 * np.pi


def plaquettes(rng):
    """U(1) gauge theory in two dimensions, whose plaquette angles are independent."""
    draws = rng.vonmises(0, 2, (2000, 8, 8))
    given = lambda x: jnp.cos(x).mean(), draws, lambda x: 2 * jnp.cos(x).sum()
    return cvjax.estimate(*given, period=TURN), special.i1(2) / special.i0(2)


def beside(rng):
    """The square of a size that follows the sine of an angle."""
    angle = rng.vonmises(np.pi, 1.5, 2000)
    draws = np.c_[angle, rng.normal(np.sin(angle))]

    def logdensity(x):
        return -1.5 * jnp.cos(x[0]) - (x[1] - jnp.sin(x[0])) ** 2 / 2

    result = cvjax.estimate(lambda x: x[1] ** 2, draws, logdensity, period=[TURN, None])
    return result, 1.5 - special.iv(2, 1.5) / special.i0(1.5) / 2


def coupled(rng):
    """One link of an open chain of five angles."""
    draws = np.cumsum(np.c_[rng.uniform(0, TURN, 2000), rng.vonmises(0, 1.5, (2000, 4))], 1)
    given = lambda x: jnp.cos(x[0] - x[1]), draws, lambda x: 1.5 * jnp.cos(jnp.diff(x)).sum()
    return cvjax.estimate(*given, period=TURN), special.i1(1.5) / special.i0(1.5)


def default():
    print("| problem | gain | coverage of 95% intervals |")
    for problem in plaquettes, beside, coupled:
        runs = [problem(np.random.default_rng(seed)) for seed in range(20)]
        errors = np.array([(x.plain - truth, x.value - truth) for x, truth in runs], float)
        covered = np.mean([x.interval(0.95)[0] <= y <= x.interval(0.95)[1] for x, y in runs])
        plain, ours = (errors**2).mean(0)
        print(f"| {problem.__name__} | {plain / ours:.2g} | {covered:.2f} |", flush=True)


def heat_bath(count, side=8, sweeps=150):
    """The ends of independent chains for the XY model at an inverse temperature of 1."""
    rng, even = np.random.default_rng(0), np.indices((side, side)).sum(0) % 2 == 0
    x = rng.uniform(0, TURN, (count, 1, 1)) + np.zeros((side, side))
    for sites in [even, ~even] * sweeps:
        z = np.exp(1j * x)
        pull = sum(np.roll(z, shift, axis) for shift in (1, -1) for axis in (1, 2))[:, sites]
        x[:, sites] = rng.vonmises(np.angle(pull), abs(pull))
    return x


def xy():
    def correlator(x, distance):
        return sum(jnp.cos(x - jnp.roll(x, distance, axis)).mean() for axis in (0, 1)) / 2

    x = jnp.asarray(heat_bath(12_000))
    s = jax.vmap(jax.grad(lambda x: 128 * correlator(x, 1)))(x)
    f = jax.vmap(lambda x: jnp.stack([correlator(x, distance) for distance in (1, 2, 4)]))(x)
    print("| draws | steps | gain at distance 1 | 2 | 4 | seconds, with compilation |")
    for n, steps in (3000, 0), (3000, 30), (8000, 100):
        method, found = cvjax.Lattice((8, 8), steps=steps), []

        def fit(n=n, method=method, found=found):
            found.append(cvjax.fit(f[:n], x[:n], score=s[:n], period=TURN, method=method))
            return found[0].history

        time, new = seconds(fit), (x[8000:], s[8000:])
        control = jax.lax.map(lambda row, cv=found[0]: cv(*row), new, batch_size=100)
        gains = " | ".join(f"{g:.0f}" for g in f[8000:].var(0) / (f[8000:] - control).var(0))
        print(f"| {n:,} | {steps} | {gains} | {time:.0f} |", flush=True)


EXPERIMENTS = {"default": default, "xy": xy}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
