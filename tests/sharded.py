"""Checks that need several devices, and so a process of their own. See test_devices.py."""

import math
import re
import sys

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cvjax

METHODS = {
    "polynomial": cvjax.Polynomial(2),
    "auto": None,
    "neural": cvjax.Neural(steps=50, width=4),
    "lattice": cvjax.Lattice(2, steps=0, degree=3),
}
COLLECTIVE = re.compile(r"= (.*?) (?:all-\w+|all-to-all|collective-permute|reduce-scatter)\(")


def problem(shape):
    x = np.random.default_rng(0).normal(size=(*shape, 2))
    return x, 0.1 * x[..., 0]


def driven(x, log_weights):
    """A user's own loop, over a coordinate and an angle."""
    training = cvjax.training(
        lambda x: jax.numpy.tanh(x[0] + 1) * jax.numpy.cos(x[1]),
        x,
        lambda x: -(x[0] ** 2) / 2 + 0.1 * x[0] + 1.7 * jax.numpy.cos(x[1]),
        method=METHODS["neural"],
        log_weights=log_weights,
        period=[None, math.tau],
    )
    draws = training._trainer.sample.shifted
    assert len(draws.addressable_shards[0].data) == len(x) // len(jax.device_put(x).devices())
    state, _ = jax.jit(training.step)(training.init(jax.random.key(0)))
    scan = eqx.filter_jit(lambda t, s: jax.lax.scan(lambda s, _: t.step(s), s, length=30))
    state, metrics = scan(training, state)
    return training.result(state)(np.ones(2), -np.ones(2)), metrics["loss"][-1]


def run(method, x, log_weights):
    if method == "training":
        return driven(x, log_weights)
    result = cvjax.estimate(
        lambda x: jax.numpy.tanh(x[0] + 1) * x[1] ** 2,
        x,
        lambda x: -x @ x / 2 + 0.1 * x[0],
        method=METHODS[method],
        chains=x.ndim == 3,
        log_weights=log_weights,
    )
    return result.value, result.stderr


def by_rows(kind=AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(kind,))
    return NamedSharding(mesh, PartitionSpec("rows"))


def spread(arrays, sharding):
    return [jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in arrays]


def numbers_exchanged(method, rows):
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=by_rows()) for a in problem((rows,))]
    program = jax.jit(lambda *arrays: run(method, *arrays)).lower(*shapes).compile().as_text()
    sizes = re.findall(r"\w\[([\d,]*)\]", " ".join(COLLECTIVE.findall(program)))
    return sum(math.prod(map(int, filter(None, size.split(",")))) for size in sizes)


def main(task, method, *arguments):
    jax.config.update("jax_enable_x64", True)
    if task == "traffic":
        print([numbers_exchanged(method, rows) for rows in (2**15, 2**17)])
        return
    if task == "cluster":
        port, process = arguments
        jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(process))
    kind = AxisType.Explicit if task == "explicit" else AxisType.Auto
    arrays = spread(problem((4, 300) if task == "chains" else (1200,)), by_rows(kind))
    print([float(number) for number in run(method, *arrays)])


if __name__ == "__main__":
    main(*sys.argv[1:])
