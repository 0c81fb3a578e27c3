"""What post-processing costs beside BlackJAX's NUTS, on the recapture model.

usage: python -m benchmarks.sampling
"""

import blackjax
import jax
import jax.numpy as jnp

import cvjax
from examples import recapture

from .workloads import first_and_warm, seconds


def post_processing():
    key = jax.random.key(0)
    sampler = first_and_warm(lambda: recapture.sample(key))
    draws = recapture.sample(key)
    print("| task | first call s | warm s | ratios to the sampler |")
    print(f"| NUTS, 1,000 + 1,000 steps | {sampler[0]:.1f} | {sampler[1]:.2f} | |")
    for name, method in {"default": None, "Polynomial(2)": cvjax.Polynomial(2)}.items():
        first, warm = first_and_warm(
            lambda m=method: cvjax.estimate(jax.nn.sigmoid, draws, recapture.logdensity, method=m)
        )
        ratios = f"{first / sampler[0]:.2f}, {warm / sampler[1]:.2f}"
        print(f"| {name} | {first:.1f} | {warm:.3f} | {ratios} |")


def streaming():
    key = jax.random.key(0)
    warmup = blackjax.window_adaptation(blackjax.nuts, recapture.logdensity)
    (state, parameters), _ = warmup.run(key, jnp.zeros(11), 1000)
    nuts = blackjax.nuts(recapture.logdensity, **parameters)

    def runner(algorithm):
        def step(state, key):
            return algorithm.step(key, state)[0], None

        run = jax.jit(lambda x: jax.lax.scan(step, algorithm.init(x), jax.random.split(key, 5000)))
        return lambda: run(state.position)

    runs = runner(nuts), runner(cvjax.stream(jax.nn.sigmoid).wrap(nuts))
    first, *later = ([seconds(run) for run in runs] for _ in range(10))
    bare, streamed = map(min, zip(*later))
    print(
        f"5,000 NUTS steps: {bare:.3f} s, and {streamed:.3f} s with a stream of order 2 "
        f"({streamed / bare - 1:+.0%}). Compiling: {first[0] - bare:.1f} and "
        f"{first[1] - streamed:.1f} s."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    post_processing()
    streaming()
