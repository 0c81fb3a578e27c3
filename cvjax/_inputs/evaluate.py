"""Run a user's function of one draw on all the draws."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend import core
from jaxtyping import PyTree

from cvjax._data.folds import in_blocks
from cvjax._runtime.compile import Effort, compiler_options, is_traced
from cvjax._runtime.sharding import explicit_mesh

# The size of the widest array in one batch: 8 MB in float64, about a processor's last cache.
_BATCH_FLOATS = 2**20


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function, equal to any other that computes the same thing."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    fingerprint: tuple[Any, ...]


def evaluate(function: Callable[..., PyTree], name: str, leading: int, *inputs: PyTree) -> PyTree:
    """Map `function` over the `leading` axes of `inputs`, in batches that bound memory.

    The function is traced on every call, and compiled only if the trace is new. A cache keyed on
    the function would answer for the old value of a global that has since changed.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[leading:], _dtype(x)), inputs)
    try:
        with jax.default_matmul_precision("highest"):
            closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*one)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy`, with `jnp.where` in place of "
            "`if`, or compute it yourself and pass arrays for `f`, `score` and `controls`."
        ) from error
    except Exception as error:
        shapes = jax.tree.map(lambda x: x.shape, one[0])
        hint = " If `draws` is shaped (chain, draw, ...), pass `chains=True`." * (leading == 1)
        error.add_note(f"cvjax called `{name}` on one draw, of shape {shapes}.{hint}")
        raise
    leaves = jax.tree.leaves(inputs)
    if any(isinstance(array, Tracer) for array in (*closed.consts, *leaves)):
        results = _run(_Program(closed.jaxpr, ()), leading, closed.consts, leaves)
    else:
        text = str(closed.jaxpr)
        opaque = function if "callback" in text else None
        program = _Program(closed.jaxpr, (text, _Same(opaque), *_hidden_constants(closed.jaxpr)))
        rows = math.prod(leaves[0].shape[:leading])
        loops = any(step.primitive.name in ("while", "scan") for step in _steps(closed.jaxpr))
        small = not loops and rows * _widest(closed.jaxpr) <= _BATCH_FLOATS
        effort = Effort.FULL if is_traced(()) or loops else Effort.NONE if small else Effort.SOME
        results = _run_compiled(effort)(program, leading, closed.consts, leaves)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _run(program: _Program, leading: int, constants: list[Any], leaves: list[Any]) -> list[Any]:
    axes = leaves[0].shape[:leading]
    rows = math.prod(axes)
    function = jax.vmap(core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, constants)))
    # A user's function must stay on its explicit mesh, where a loop cannot index the rows.
    most_rows = (
        rows
        if explicit_mesh(leaves) is not None
        else max(1, _BATCH_FLOATS // _widest(program.jaxpr))
    )
    flat = [jnp.reshape(leaf, (rows, *leaf.shape[leading:])) for leaf in leaves]
    results = in_blocks(lambda block: function(*block), flat, most_rows)
    return [result.reshape(axes + result.shape[1:]) for result in results]


@functools.cache
def _run_compiled(effort: Effort) -> Callable[..., list[Any]]:
    return jax.jit(_run, static_argnums=(0, 1), compiler_options=compiler_options(effort))


def _widest(jaxpr: core.Jaxpr) -> int:
    sizes = (getattr(v.aval, "size", 1) for step in _steps(jaxpr) for v in step.outvars)
    return max([1, *sizes])


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


def _steps(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for step in jaxpr.eqns:
        yield step
        for inner in _inner_programs(step):
            yield from _steps(getattr(inner, "jaxpr", inner))


def _inner_programs(step: core.JaxprEqn) -> list[Any]:
    nodes = jax.tree.leaves(list(step.params.values()))
    return [node for node in nodes if isinstance(node, core.Jaxpr | core.ClosedJaxpr)]


def _hidden_constants(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """What the printed program does not spell out in full."""
    atoms = list(jaxpr.outvars)
    for step in _steps(jaxpr):
        atoms += step.invars
        for inner in _inner_programs(step):
            for constant in getattr(inner, "consts", ()):
                mutable = not isinstance(constant, jax.Array)
                yield np.asarray(constant).tobytes() if mutable else _Same(constant)
    yield from (np.asarray(atom.val).tobytes() for atom in atoms if isinstance(atom, core.Literal))


def _dtype(array: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(array.dtype)
