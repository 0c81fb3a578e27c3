"""Tracing and compiling under `jax.jit`, beside BlackJAX's warm-up for NUTS on the same model.

The model has 10 correlated, skewed coordinates, with 2,000 draws in float32.

usage: python -m benchmarks.compilation
"""

import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import cvjax

_rng = np.random.default_rng(0)
ROTATION = np.linalg.qr(_rng.normal(size=(10, 10)))[0].astype(np.float32)
DRAWS = np.log(_rng.gamma(4, size=(2000, 10))).astype(np.float32) @ ROTATION.T


def logdensity(x):
    return jnp.sum(4 * x @ ROTATION - jnp.exp(x @ ROTATION))


def warm_up(draws):
    adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity)
    return adaptation.run(jax.random.key(0), draws[0], 500)[0].state


def estimate(draws, method=None):
    return cvjax.estimate(lambda x: x[:3] ** 2, draws, logdensity, method=method)


PROGRAMS = {
    "The warm-up for NUTS": warm_up,
    "`Polynomial(2)`, the value alone": lambda x: estimate(x, cvjax.Polynomial(2)).value,
    "`Polynomial(0)`: only checks and error bars": lambda x: estimate(x, cvjax.Polynomial(0)),
    "`Polynomial(2)`": lambda x: estimate(x, cvjax.Polynomial(2)),
    "The default": estimate,
}


def main():
    print("| Program | Processor s | Ratio | XLA's fused loops |")
    base = None
    for name, function in PROGRAMS.items():
        began = time.process_time()
        program = jax.jit(function).lower(DRAWS).compile()
        seconds = time.process_time() - began
        base, loops = base or seconds, program.as_text().count(" fusion(")
        print(f"| {name} | {seconds:.1f} | {seconds / base:.1f} | {loops:,} |", flush=True)


if __name__ == "__main__":
    main()
