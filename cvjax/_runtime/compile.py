"""Compiled programs, kept in one small cache.

One rule keeps an answer from going stale: a user's code is traced on every call, and
a program is reused only if the whole trace, with its derivatives already taken, is the same.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import PyTree

from cvjax._runtime.arrays import is_traced, namespace, on_host, to_device
from cvjax._runtime.sharding import with_auto_axes
from cvjax._runtime.traces import Program, fingerprint, trace

# Code from these reads no global of the user's.
_LIBRARIES = ("cvjax", "equinox", "jax", "jaxlib")
# A program takes up to several hundred memory maps, and Linux allows a process 65,530.
_MOST_PROGRAMS = 32
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, with exact matrix products and this module's cache."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        arrays, run = to_device(arrays), functools.partial(_run, function, rest)
        if not _holds_foreign_code(arguments):
            leaves, structure = jax.tree.flatten(arguments)
            kinds = [(x.shape, x.dtype) if eqx.is_array(x) else (x, type(x)) for x in leaves]
            outputs, static = _cached((function, structure, *kinds), run)(arrays)
        elif is_traced(arrays):
            # Its derivatives may yet be taken, and a trace does not show the rules for them.
            outputs, static = jax.jit(run)(arrays)
        else:
            program, shapes = trace(run, arrays)
            leaves = executable(program)(*jax.tree.leaves(arrays))
            outputs, static = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return eqx.combine(outputs, static.tree)

    return call


def compiled_on_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is written for both namespaces. On NumPy arrays it just runs."""
    program = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if namespace(arguments) is not np or is_traced(()):
            return program(*arguments)
        with on_host():
            return function(*arguments)

    return call


def executable(program: Program, rows: int | None = None) -> Callable[..., list[Any]]:
    """`program`, compiled, for concrete arrays of the shapes that it was traced with.

    Given `rows`, it is mapped over a leading axis of that length. If it cannot be, this raises.
    """
    run, inputs = functools.partial(jax.core.eval_jaxpr, program.jaxpr), program.jaxpr.invars
    constants = [jax.device_put(x) if isinstance(x, np.ndarray) else x for x in program.constants]
    if rows is None:
        return functools.partial(_cached(fingerprint(program.jaxpr), run), constants)
    mapped = _cached((fingerprint(program.jaxpr), rows), jax.vmap(run, (None, *[0] * len(inputs))))
    blocks = (jax.ShapeDtypeStruct((rows, *x.aval.shape), x.aval.dtype) for x in inputs)
    mapped.eval_shape(constants, *blocks)
    return functools.partial(mapped, constants)


def _cached(key: Hashable, function: Callable[..., Any]) -> Any:
    """JAX frees a program when the function that it was compiled from is dropped."""
    with _lock:
        found = _programs.pop(key, None) or jax.jit(function)
        _programs[key] = found
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return found


def _run(function: Callable[..., Any], rest: PyTree, arrays: PyTree) -> tuple[PyTree, "_Static"]:
    static = _Static()

    def of_arrays(arrays: PyTree) -> PyTree:
        outputs, static.tree = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        return outputs

    with jax.default_matmul_precision("highest"):
        return with_auto_axes(of_arrays, arrays), static


def _holds_foreign_code(tree: PyTree) -> bool:
    """Whether `tree` has a function, or a module of a class, from outside the `_LIBRARIES`."""
    found = []

    def visit(node: Any) -> bool:
        if isinstance(node, eqx.Module) or callable(node):
            code = type(node) if isinstance(node, eqx.Module) else getattr(node, "func", node)
            home = getattr(code, "__module__", None) or ""
            found.append(home.split(".")[0] not in _LIBRARIES or hasattr(node, "__self__"))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return any(found)


@jax.tree_util.register_static
class _Static:
    """Carries what is not an array out of a compiled function."""

    tree: PyTree
