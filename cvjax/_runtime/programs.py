"""Users' functions as traces, so that compiled code is reused only while it computes the same.

A cache keyed on the function itself would answer for the old value of a global that has changed.
"""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.core import Tracer
from jax.extend import core
from jaxtyping import PyTree

# Functions from these read no global of the user's.
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "cvjax")


@dataclasses.dataclass(frozen=True)
class _Trace:
    """Equal to any other trace that computes the same thing from the same constants."""

    jaxpr: Any = dataclasses.field(compare=False)
    fingerprint: tuple[Any, ...]


class Program(eqx.Module):
    """A function of arrays that returns a list of them. What it closed over are its leaves."""

    constants: list[Any]
    trace: _Trace = eqx.field(static=True)

    def __call__(self, *arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.trace.jaxpr, self.constants, *arrays)

    @property
    def widest(self) -> int:
        """The size of its largest array."""
        outputs = (v for step in _steps(self.trace.jaxpr) for v in step.outvars)
        return max([1, *(getattr(v.aval, "size", 1) for v in outputs)])

    @property
    def loops(self) -> bool:
        return any(step.primitive.name in ("while", "scan") for step in _steps(self.trace.jaxpr))


def trace(function: Callable[..., PyTree], *arguments: Any) -> tuple[Program, PyTree]:
    """The function as it is now, with exact matrix products, and the shapes of its output."""
    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    text = str(closed.jaxpr)
    # The text does not show the code of a callback.
    opaque = function if "callback" in text else None
    fingerprint = text, _Same(opaque), *_hidden_constants(closed.jaxpr)
    return Program(list(closed.consts), _Trace(closed.jaxpr, fingerprint)), output


def current(tree: PyTree) -> PyTree:
    """`tree`, with each function of the user's marked by its version, for `jax.jit` to key on."""

    def mark(leaf: Any) -> Any:
        leaf = leaf.function if isinstance(leaf, _Versioned) else leaf
        home = getattr(getattr(leaf, "func", leaf), "__module__", None) or ""
        if not callable(leaf) or isinstance(leaf, type) or home.split(".")[0] in _LIBRARIES:
            return leaf
        history = _history(_Same(leaf))
        if any(_snapshot(leaf, call) != seen for call, seen in history.calls.items()):
            history.version, history.calls = history.version + 1, {}
        return _Versioned(leaf, history.version, history)

    return jax.tree.map(mark, tree)


@dataclasses.dataclass
class _History:
    """What a function computed for each signature that it was traced with, in this version."""

    version: int = 0
    calls: dict[tuple[Any, ...], Any] = dataclasses.field(default_factory=dict)


@functools.lru_cache(maxsize=4096)
def _history(function: Any) -> _History:
    return _History()


@dataclasses.dataclass(frozen=True)
class _Versioned:
    function: Callable[..., Any]
    version: int
    history: _History = dataclasses.field(compare=False, repr=False)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not options and all(eqx.is_array(x) or isinstance(x, numbers.Number) for x in arguments):
            call = tuple(
                jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in arguments
            )
            if call not in self.history.calls:
                self.history.calls[call] = _snapshot(self.function, call)
        return self.function(*arguments, **options)

    def __reduce__(self) -> Any:
        return current, (self.function,)


def _snapshot(function: Callable[..., Any], call: tuple[Any, ...]) -> Any:
    def of_arrays(*arrays: Any) -> Any:
        rest = iter(arrays)
        return function(*(x if isinstance(x, numbers.Number) else next(rest) for x in call))

    try:
        program, _ = trace(of_arrays, *(x for x in call if not isinstance(x, numbers.Number)))
    except (TypeError, ValueError):
        # It now takes other shapes, or fails. The real call will say how.
        return object()
    values = (object() if isinstance(x, Tracer) else _contents(x) for x in program.constants)
    return program.trace, *values


def _contents(constant: Any) -> Any:
    """A NumPy array can change in place."""
    return _Same(constant) if isinstance(constant, jax.Array) else np.asarray(constant).tobytes()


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
                yield _contents(constant)
    yield from (np.asarray(atom.val).tobytes() for atom in atoms if isinstance(atom, core.Literal))
