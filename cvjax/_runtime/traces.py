"""A user's function as it is now, and a key that says what that trace computes."""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

# Besides what they compute, these hold rules for transformations, which a finished trace never
# uses.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


class Program(NamedTuple):
    """A function of arrays that returns a list of them, and the arrays that it closed over."""

    jaxpr: Any
    constants: list[Any]

    def __call__(self, *arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *arrays)

    @property
    def widest(self) -> int:
        """The size of its largest array."""
        outputs = (v for step in _steps(self.jaxpr) for v in step.outvars)
        return max([1, *(getattr(v.aval, "size", 1) for v in outputs)])


def trace(function: Callable[..., PyTree], *arguments: Any) -> tuple[Program, PyTree]:
    """The function with exact matrix products, and the shapes of its output."""
    with jax.default_matmul_precision("highest"):
        # JAX keeps traces by function, so it gets a new one.
        closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    return Program(closed.jaxpr, list(closed.consts)), output


def fingerprint(thing: Any, within: tuple[int, ...] = ()) -> Hashable:
    """Equal for two traces only if they compute the same from the same arguments and constants.

    A callback counts as its code and what it closes over. Anything unknown counts as itself, which
    at worst costs a compilation.
    """
    if id(thing) in within:
        return within.index(id(thing))

    def each(*parts: Any) -> Hashable:
        return type(thing), *(fingerprint(part, (*within, id(thing))) for part in parts)

    match thing:
        case None | str() | bool() | int():
            return type(thing), thing
        case core.Jaxpr():
            return _equations(thing)
        case core.ClosedJaxpr():
            return each(thing.jaxpr, *thing.consts)
        case tuple() | list():
            return each(*thing)
        case dict():
            return each(*thing.items())
        case np.ndarray() | np.generic() | float():
            array = np.asarray(thing)
            return array.shape, array.dtype, array.tobytes()
        case types.FunctionType():
            cells = [cell.cell_contents for cell in thing.__closure__ or () if cell != _EMPTY]
            parts = thing.__code__, id(thing.__globals__), thing.__defaults__, thing.__kwdefaults__
            return each(*parts, *cells)
        case functools.partial():
            return each(thing.func, thing.args, thing.keywords)
    if callable(thing) and dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        return each(*(getattr(thing, field.name) for field in dataclasses.fields(thing)))
    try:
        hash(thing)
    except TypeError:
        return _Same(thing)
    return thing


def _equations(jaxpr: core.Jaxpr) -> Hashable:
    places: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, core.Literal):
            return x.aval, np.asarray(x.val).tobytes()
        return places.setdefault(x, len(places))

    def equation(step: core.JaxprEqn) -> Hashable:
        settings = _inner(step) if step.primitive.name in _WITH_RULES else step.params
        return step.primitive, fingerprint(settings), *map(atom, (*step.invars, *step.outvars))

    inputs = tuple((atom(x), x.aval) for x in (*jaxpr.constvars, *jaxpr.invars))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


_EMPTY = types.CellType()


def _steps(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for step in jaxpr.eqns:
        yield step
        for inner in _inner(step):
            yield from _steps(getattr(inner, "jaxpr", inner))


def _inner(step: core.JaxprEqn) -> list[Any]:
    nodes = jax.tree.leaves(list(step.params.values()))
    return [node for node in nodes if isinstance(node, core.Jaxpr | core.ClosedJaxpr)]
