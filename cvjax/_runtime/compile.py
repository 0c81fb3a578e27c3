"""Compile a small problem quickly and a large one well, and several programs side by side."""

import concurrent.futures
import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer

from cvjax._runtime.sharding import with_auto_axes

# Up to this many entries, about a megabyte, optimising a pass over them takes seconds and saves
# milliseconds.
SMALL = 2**17


class Effort(enum.IntEnum):
    """How hard XLA optimises loops on a CPU.

    Each level takes about twice as long to compile as the one below. Matrix products and
    factorisations are library calls, and lose nothing at any level.
    """

    NONE = 0
    SOME = 1
    FULL = 3


_effort = contextvars.ContextVar("effort", default=Effort.FULL)
_rehearsing = contextvars.ContextVar("rehearsing", default=False)


@contextlib.contextmanager
def compiling(effort: Effort) -> Iterator[None]:
    """Bound the effort for the programs that run inside."""
    token = _effort.set(effort)
    try:
        yield
    finally:
        _effort.reset(token)


def compiled(function: Callable[..., Any], effort: Effort = Effort.FULL) -> Callable[..., Any]:
    """`eqx.filter_jit`, with exact matrix products and a bound on the effort."""

    def flat(arrays: tuple[Any, ...], rest: tuple[Any, ...], structure: Any) -> Any:
        statics = []

        def run(arrays: tuple[Any, ...]) -> Any:
            leaves = [other if array is None else array for array, (other, _) in zip(arrays, rest)]
            outputs, static = eqx.partition(function(*structure.unflatten(leaves)), eqx.is_array)
            statics.append(static)
            # A rehearsal cannot see weak types, and would compile the next program in vain.
            return jax.tree.map(
                lambda x: x.astype(x.dtype) if getattr(x, "weak_type", False) else x, outputs
            )

        with jax.default_matmul_precision("highest"):
            outputs = with_auto_axes(run, arrays)
        return outputs, _Static(statics[-1])

    flat.__name__ = function.__name__

    @functools.cache
    def version(effort: Effort | None) -> Any:
        options = None if effort is None else compiler_options(effort)
        return jax.jit(flat, static_argnums=(1, 2), compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = tuple(leaf if _is_array(leaf) else None for leaf in leaves)
        rest = tuple((None, None) if _is_array(x) else (x, type(x)) for x in leaves)
        # Only an outermost `jit` may set options.
        traced = is_traced(arrays)
        program = version(None if traced else min(effort, _effort.get()))
        if _rehearsing.get() and not traced:
            lowered = program.lower(arrays, rest, structure)
            _compilers().submit(lowered.compile)
            outputs, static = lowered.out_info
            outputs = jax.tree.map(_like, outputs)
        else:
            outputs, static = program(arrays, rest, structure)
        return eqx.combine(outputs, static.tree)

    return call


def compiled_quickly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, for a function whose arrays are always small."""
    return compiled(function, Effort.NONE)


@functools.cache
def as_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, for a function that is also called as it is. Its callers share one program."""
    return compiled(function)


def rehearse(driver: Callable[..., Any], *arguments: Any) -> None:
    """Start compiling, on other threads, the programs that `driver` will call from the host.

    It runs on shapes alone, so it may touch arrays only through compiled functions. JAX's own
    cache hands each program to the real run. Shapes that were rehearsed before are skipped.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((x.shape, x.dtype) if _is_array(x) else x for x in leaves)
    seen = _rehearsals(driver, structure, shapes)
    if seen:
        return
    seen.append(True)
    token = _rehearsing.set(True)
    try:
        driver(*arguments)
    finally:
        _rehearsing.reset(token)


def is_rehearsal() -> bool:
    return _rehearsing.get()


def is_traced(tree: Any) -> bool:
    """Whether `tree` holds tracers, or this call is inside a `jit`."""
    return any(isinstance(x, Tracer) for x in (*jax.tree.leaves(tree), jax.device_put(False)))


def may_hold(condition: Any, rehearsed: bool = False) -> bool:
    """A condition's value, or True if it is traced: then the caller must mask what it does.

    A rehearsal cannot know it, and takes it to be `rehearsed`.
    """
    if isinstance(condition, jax.ShapeDtypeStruct):
        return rehearsed
    return isinstance(condition, Tracer) or bool(jax.device_get(condition))


def compiler_options(effort: Effort) -> dict[str, Any] | None:
    if effort == Effort.FULL or jax.default_backend() != "cpu":
        return None
    return _known_options() | {"xla_backend_optimization_level": int(effort)}


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those that shorten compilation. Options come and go, so ask if this XLA has them."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.cache
def _compilers() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(2, "cvjax-compile")


@functools.lru_cache(maxsize=256)
def _rehearsals(*signature: Any) -> list[bool]:
    return []


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _like(output: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(output.shape, output.dtype)


@jax.tree_util.register_static
class _Static:
    def __init__(self, tree: Any) -> None:
        self.tree = tree
