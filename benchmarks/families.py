"""Switch off each part of the default in turn, and see what is left of its estimated gain.

usage: python -m benchmarks.families [RUNS]
"""

import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import cvjax
from cvjax._methods.joint import choice
from cvjax._methods.joint.member import Member

from . import accuracy

FAMILIES = [
    "Stretches",
    "HubFields",
    "Squares",
    "BentShifts",
    "TemperedShifts",
    "HermiteFields",
    "BentFields",
    "Curvature",
    "Steps",
]
PARTS = [*FAMILIES, "PolynomialFields", "wide kernel", "narrow kernel", "jackknife", "Conditional"]


def switched_off(part):
    """A context in which the default lacks a family, a member or a step of the blend."""
    if part == "jackknife":
        return mock.patch("cvjax._methods.blend._JACKKNIFE", 0.0)
    if part == "Conditional":
        return mock.patch("cvjax._blocks.hierarchy.find_blocks", lambda *_: None)
    if part in choice._KERNELS:
        return mock.patch.object(
            choice, "_KERNELS", {n: x for n, x in choice._KERNELS.items() if n != part}
        )
    if part == "PolynomialFields":
        return mock.patch.object(choice, "_polynomial", lambda *_: None)
    member = choice._member

    def kept(families):
        if not isinstance(families, dict):
            return families
        return {x: ridge for x, ridge in families.items() if type(x).__name__ != part}

    def fewer(*arguments):
        shared, choices = member(*arguments)
        return Member(kept(shared), list(map(kept, choices)))

    return mock.patch.object(choice, "_member", fewer)


def from_arrays(case):
    def problem(rng):
        f, x, s, _ = case(rng)
        return {"f": f, "draws": x, "score": s}

    return problem


def hierarchy(rng, draws, groups=30):
    """Independent draws of a centred chain of effects, whose steps have the sd exp(h)."""
    h, steps = 0.15 * rng.normal(size=(draws, 1)), rng.normal(size=(draws, groups))
    x = np.c_[h, (steps * np.exp(h)).cumsum(1) + np.exp(2 * h) * np.sin(np.arange(groups))]

    def logdensity(x):
        steps = jnp.diff(x[1:] - jnp.exp(2 * x[0]) * np.sin(np.arange(groups)), prepend=0)
        return -((x[0] / 0.15) ** 2 + steps @ steps * jnp.exp(-2 * x[0])) / 2 - groups * x[0]

    return {
        "f": lambda x: jnp.r_[jnp.exp(x[::10] / 4), x[1::10] ** 2],
        "draws": x,
        "logdensity": logdensity,
    }


def products(rng, pairs=15):
    """Pairs in which each coordinate is the log scale of the other."""
    a, z = rng.normal(size=(2, 2000, pairs))
    x = np.c_[a, z * np.exp(a / 4)]
    score = np.c_[(z**2 - 1) / 4 - a, -z * np.exp(-a / 4)]
    return {"f": np.c_[x[:, :2], x[:, -2:] ** 2], "draws": x, "score": score}


def mixed(rng, dimension=40):
    """Skewed variables, mixed, from few draws."""
    mixing = np.eye(dimension) + rng.normal(size=(dimension, dimension)) / 10
    x = np.log(rng.gamma(20.0, size=(300, dimension))) @ mixing.T

    def logdensity(x):
        y = np.linalg.inv(mixing) @ x
        return jnp.sum(20 * y - jnp.exp(y))

    return {"f": lambda x: x[:4], "draws": x, "logdensity": logdensity}


def skewed(rng, dimension=30, count=3):
    """Independent log-gamma variables, whose left tails are long."""
    g = rng.gamma(2.0, size=(2500, dimension))
    return {"f": np.cos(np.log(g[:, :count])), "draws": np.log(g), "score": 2 - g}


def funnel(rng, draws=4000):
    """Eight centred effects with an exponential scale, each observed as 0. Drawn by rejection."""
    scale, mean = rng.exponential(size=(8 * draws, 1)), rng.normal(size=(8 * draws, 1))
    z, noise = rng.normal(size=(8 * draws, 8)), np.linspace(2, 4, 8) ** 2
    effects = mean + scale * z
    kept = np.flatnonzero((effects**2 / noise).sum(1) < 2 * rng.exponential(size=len(z)))[:draws]
    pulls = z.sum(1, keepdims=True) / scale - mean, (z**2 - 1).sum(1, keepdims=True) + 1 - scale
    x, score = np.c_[mean, np.log(scale), effects], np.c_[*pulls, -z / scale - effects / noise]
    return {"f": x[kept][:, [0, 2]], "draws": x[kept], "score": score[kept]}


CASES = {
    "Smooth (200, 3)": from_arrays(accuracy.gaussian),
    "Student (400, 2)": from_arrays(accuracy.tails),
    "Dirichlet (500, 8)": from_arrays(accuracy.dirichlet),
    "Mixed (300, 40)": mixed,
    "Chain (400, 31)": lambda rng: hierarchy(rng, 400),
    "Chain (2,000, 31)": lambda rng: hierarchy(rng, 2000),
    "Pairs (2,000, 30)": products,
    "Skewed (2,500, 30)": skewed,
    "Funnel (4,000, 10)": funnel,
}


def main(runs=3):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cvjax.CVJaxWarning)

    def gains():
        def gain(case):
            results = (cvjax.estimate(**case(np.random.default_rng(seed))) for seed in range(runs))
            return stats.gmean(np.minimum([r.variance_reduction for r in results], 1e6), None)

        return np.array(list(map(gain, CASES.values())))

    whole = gains()
    print("| Without |", " | ".join(CASES), "|")
    print("| Nothing |", " | ".join(f"{x:.3g}" for x in whole), "|", flush=True)
    for part in PARTS:
        with switched_off(part):
            print(f"| {part} |", " | ".join(f"{x:.2f}" for x in gains() / whole), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
