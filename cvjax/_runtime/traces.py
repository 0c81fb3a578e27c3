"""Trace a user's function afresh, and run the trace on many draws."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
from jax.extend import core
from jaxtyping import PyTree

from cvjax._runtime.sharding import explicit_mesh

# On a CPU, these can hang on a batch of matrices. `_numerics/lapack.py` says why.
_LINEAR_ALGEBRA = {x for x in vars(jax.lax.linalg).values() if isinstance(x, core.Primitive)}


class Program(NamedTuple):
    """A function of arrays that returns a list of them, and the arrays that it closed over."""

    jaxpr: Any
    constants: list[Any]

    def __call__(self, *arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *arrays)

    @property
    def widest(self) -> int:
        """The number of entries in the largest array that the program makes."""
        outputs = (v for step in steps_of(self.jaxpr) for v in step.outvars)
        return max([1, *(getattr(v.aval, "size", 1) for v in outputs)])

    @property
    def can_hang(self) -> bool:
        """Whether it has a call that, on a CPU, waits for other threads of its own pool."""
        return any(_transforms(step) > 1 for step in steps_of(self.jaxpr))

    @property
    def has_products(self) -> bool:
        """Whether it has a matrix product or a convolution, whose inputs a GPU may round."""
        products = jax.lax.dot_general_p, jax.lax.conv_general_dilated_p
        return any(step.primitive in products for step in steps_of(self.jaxpr))

    @property
    def calls_back(self) -> bool:
        """Whether it runs Python code, which may raise an error, as `equinox.error_if` does."""
        return any("callback" in step.params for step in steps_of(self.jaxpr))

    def map(self, *arrays: Any) -> list[Any]:
        """Map over a leading axis. Only linear algebra or an FFT needs `vmap`'s second trace."""
        if any(map(_transforms, steps_of(self.jaxpr))):
            return vmap(self, *arrays)
        return jax.vmap(self)(*arrays)


def trace(function: Callable[..., PyTree], *arguments: Any) -> tuple[Program, PyTree]:
    """Trace the function with exact matrix products. Also return the shapes of its output."""
    with jax.default_matmul_precision("highest"):
        # JAX caches traces by function, so a new lambda forces a new trace.
        closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    return Program(closed.jaxpr, list(closed.consts)), output


def vmap(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`jax.vmap(function)(*trees)`, but a row at a time on a CPU if the batch could hang."""
    program, output = trace(jax.vmap(function), *trees)

    def together(*trees: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(output), program(*jax.tree.leaves(trees)))

    def in_turn(*trees: PyTree) -> PyTree:
        return jax.lax.map(lambda row: function(*row), trees)

    # A loop cannot index the rows of an explicit mesh.
    if not program.can_hang or explicit_mesh(trees):
        return together(*trees)
    return jax.lax.platform_dependent(*trees, cpu=in_turn, default=together)


def _transforms(step: core.JaxprEqn) -> int:
    """How many factorisations, solves or Fourier transforms this one step does."""
    if step.primitive is jax.lax.fft_p:
        return math.prod(_shape(step)[: -len(step.params["fft_lengths"])])
    return math.prod(_shape(step)[:-2]) if step.primitive in _LINEAR_ALGEBRA else 0


def _shape(step: core.JaxprEqn) -> tuple[int, ...]:
    return max((getattr(x.aval, "shape", ()) for x in step.invars), key=len)


def steps_of(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    for step in jaxpr.eqns:
        yield step
        for node in jax.tree.leaves(list(step.params.values())):
            if hasattr(node, "eqns"):
                yield from steps_of(node)
