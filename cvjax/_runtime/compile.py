"""Compiled programs, kept in one small cache.

One rule keeps an answer from going stale: a user's code is traced and lowered on every call, and a
program is reused only if all that the compiler would be given is the same.
"""

import collections
import functools
import hashlib
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._runtime.arrays import is_traced, namespace, on_host, to_device
from cvjax._runtime.sharding import with_auto_axes
from cvjax._runtime.traces import Program, steps_of, trace

# Code from these libraries reads none of the user's globals, so its programs cannot go stale.
_LIBRARIES = ("cvjax", "equinox", "jax", "jaxlib")
# A program takes up to several hundred memory maps, and Linux allows a process 65,530.
_MOST_PROGRAMS = 32
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_CALLBACK = re.compile(r"custom_call @\w*(python|callback)|host_transfer")
_ARGUMENT = re.compile(r'loc\("(constants|arrays)\[\d+\]"\)')
_LOCATION = re.compile(r"#loc\d*( = .*\n)?")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, with exact matrix products and this module's cache."""

    @functools.wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        arguments = positional, named
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        arrays, run = to_device(arrays), functools.partial(_run, function, rest)
        if not _holds_foreign_code(arguments):
            leaves, structure = jax.tree.flatten(arguments)
            kinds = [(x.shape, x.dtype) if eqx.is_array(x) else (x, type(x)) for x in leaves]
            outputs, static = _cached((function, structure, *kinds), jax.jit(run))(arrays)
        elif is_traced(arrays):
            # The caller may differentiate this, and a trace omits custom rules. So do not cache it.
            outputs, static = jax.jit(run)(arrays)
        else:
            program, shapes = trace(run, arrays)
            leaves = jax.tree.leaves(arrays)
            leaves = executable(program, *leaves)(*leaves)
            outputs, static = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return eqx.combine(outputs, static.tree)

    return call


def compiled_on_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is written for both namespaces. On NumPy arrays it runs directly."""
    program = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if namespace(*arguments, *named.values()) is not np or is_traced(()):
            return program(*arguments, **named)
        with on_host():
            return function(*arguments, **named)

    return call


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile the body of a user's own loop, where tracing at each turn would be too slow.

    As under `jax.jit`, the user's code is read at the first call. The program is not shared, and
    lives as long as the function that is returned.
    """

    @functools.partial(jax.jit, static_argnums=0)
    def run(rest: tuple[Any, tuple[Any, ...]], arrays: PyTree) -> tuple[PyTree, "_Static"]:
        return _run(function, jax.tree.unflatten(*rest), arrays)

    def call(*arguments: Any) -> Any:
        arrays, rest = eqx.partition((arguments, {}), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        outputs, static = run((structure, tuple(leaves)), arrays)
        return eqx.combine(outputs, static.tree)

    return call


def executable(program: Program, *examples: Any, mapped: bool = False) -> Callable[..., list[Any]]:
    """`program`, compiled for arrays like the `examples`.

    If `mapped`, the examples have an extra leading axis. A program that cannot be mapped raises.
    """
    jaxpr = program.jaxpr
    constants = [jax.device_put(x) if isinstance(x, np.ndarray) else x for x in program.constants]

    def run(constants: list[Any], *arrays: Any) -> list[Any]:
        bound = Program(jaxpr, constants)
        return (bound.map if mapped else bound)(*arrays)

    jitted = jax.jit(run)
    key = _lowered_key(jitted, (constants, *examples), jaxpr)
    return functools.partial(_cached(key, jitted) if key else jitted, constants)


def _lowered_key(jitted: Any, arguments: tuple[Any, ...], jaxpr: Any) -> Hashable | None:
    """A digest of the lowered program, and its callbacks. None if JAX cannot show all of it."""
    lowered = jitted.lower(*arguments)
    text, callbacks = lowered.as_text(), ()
    if _CALLBACK.search(text):
        # The text has only a number for a callback, so the key holds the object itself, and the
        # jaxpr says where it is called. A callback reads its globals as it runs, so it cannot go
        # stale.
        callbacks = tuple(step.params.get("callback") for step in steps_of(jaxpr))
        text += str(jaxpr)
    # JAX drops the arguments that are not used, so only their names say which are left.
    main = next(x for x in lowered.compiler_ir().body if x.sym_name.value == "main")
    names = [str(argument.location) for argument in main.arguments]
    text += f"{names} {jax.tree.map(lambda x: (x.shape, x.dtype), arguments)}"
    if not all(_ARGUMENT.fullmatch(name) for name in names):
        # JAX passes the data of an inner `jit` as hidden arguments. An export has their values.
        try:
            exported = jax.export.export(jitted)(*arguments)
        except (ValueError, NotImplementedError):
            return None
        text += f"{exported.module_kept_var_idx} {_LOCATION.sub('', exported.mlir_module())}"
    return hashlib.sha256(text.encode()).digest(), callbacks


def _cached(key: Hashable, jitted: Any) -> Any:
    """Keep the most recently used functions. JAX frees a program once its function is dropped."""
    with _lock:
        found = _programs.pop(key, jitted)
        _programs[key] = found
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return found


def _run(function: Callable[..., Any], rest: PyTree, arrays: PyTree) -> tuple[PyTree, "_Static"]:
    static = _Static()

    def of_arrays(arrays: PyTree) -> PyTree:
        positional, named = eqx.combine(arrays, rest)
        outputs, static.tree = eqx.partition(function(*positional, **named), eqx.is_array)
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
