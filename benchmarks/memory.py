"""Peak memory for each value of a wide question. Each row runs in a process of its own.

usage: python -m benchmarks.memory
"""

import multiprocessing

import jax.numpy as jnp
import numpy as np

import cvjax

from .scaling import peak_megabytes

DRAWS = 4000


def measure(question, quantities):
    rng, method = np.random.default_rng(0), cvjax.Polynomial(1)
    x, design = (rng.normal(size=(n, 4)).astype(np.float32) for n in (DRAWS, quantities))

    def predictions(x):
        return jnp.sin(design @ x)

    cvjax.summary(x, score=-x, method=method)
    before = peak_megabytes()
    if question == "estimate":
        cvjax.estimate(predictions, x, score=-x, method=method)
    elif question == "default summary":
        cvjax.summary(x, lambda x: -x @ x / 2, derived={"prediction": predictions})
    else:
        cvjax.summary(x, score=-x, method=method, derived={"prediction": predictions})
    added = peak_megabytes() - before
    each = added * 2**20 / DRAWS / quantities
    print(f"| {question} | {quantities:,} | {added:.0f} | {each:.0f} |", flush=True)


if __name__ == "__main__":
    print("| question | quantities | MB | bytes a value |")
    for case in (
        ("estimate", 6000),
        ("summary", 2000),
        ("summary", 6000),
        ("default summary", 1000),
        ("default summary", 2000),
    ):
        process = multiprocessing.get_context("spawn").Process(target=measure, args=case)
        process.start()
        process.join()
