"""Write code once for NumPy and JAX: the choice of namespace, and what the array API lacks.

A function that starts with `xp = namespace(...)` runs in NumPy on NumPy arrays, and compiles
nothing. On JAX arrays the same lines are traced.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import importlib
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from cvjax._runtime.progress import counted
from cvjax._runtime.sharding import default_device

Class = TypeVar("Class")

# This many numbers fit in a processor's cache.
CACHED = 2**17
# Fewer numbers from each row of a table would waste most of what is read from memory.
_LEAST_COLUMNS = 128
# Each thread holds a block of work, and NumPy's overhead is serial, so more would add little.
_MOST_THREADS = 8
# On fewer numbers than this, threads spend longer waiting for each other than they save.
_LEAST_WORK = 2**19

with eval_context():
    _EAGER = get_opaque_trace_state()


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def record(cls: type[Class]) -> type[Class]:
    """A frozen dataclass that is a pytree. In NumPy's loops it is far quicker than a module."""
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # pyright: ignore
    static = [field.name for field in fields if field.metadata.get("static")]
    arrays = [field.name for field in fields if field.name not in static]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in arrays], tuple(
            getattr(node, name) for name in static
        )

    def unflatten(statics: Any, children: Any) -> Any:
        # JAX fills a tree with placeholders, which a constructor's checks would refuse.
        node = object.__new__(cls)
        vars(node).update(zip([*static, *arrays], [*statics, *children]))
        return node

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy."""
    for tree in trees:
        # Flattening is slow beside the work on a small array.
        if type(tree) is not np.ndarray and any(map(_is_jax, jax.tree.leaves(tree))):
            return jnp
    return np


def special(array: Any) -> Any:
    """The special functions that go with `namespace(array)`."""
    return (
        importlib.import_module("jax.scipy.special") if namespace(array) is jnp else scipy.special
    )


def is_traced(tree: PyTree) -> bool:
    """Whether `tree` holds tracers, or this call is inside a `jit`."""
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(tree)):
        return True
    # Inside `vmap` or `grad` alone, a new array is still concrete.
    return get_opaque_trace_state() != _EAGER and isinstance(jax.device_put(False), Tracer)


def to_host(tree: PyTree) -> PyTree:
    """Small summaries as NumPy arrays in float64. Traced ones stay as they are."""
    return tree if is_traced(tree) else with_dtype(fetched(tree), np.float64)


def fetched(tree: PyTree) -> PyTree:
    """Like `to_host`, but each array keeps its type, so that `epsilon` still gives its rounding."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda x: jax.device_get(x) if isinstance(x, jax.Array) else x, tree)


def to_device(tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put(list(filter(_is_numpy, leaves))))
    return structure.unflatten([next(moved) if _is_numpy(x) else x for x in leaves])


def with_dtype(tree: PyTree, dtype: Any) -> PyTree:
    """Cast the floating-point arrays."""

    def cast(x: Any) -> Any:
        return namespace(x).asarray(x, dtype) if eqx.is_inexact_array(x) else x

    return jax.tree.map(cast, tree)


def widest(array: Any, *others: PyTree) -> Any:
    """The type to compute in: float64 in NumPy, and the array's own in JAX, which may lack that."""
    return np.float64 if namespace(array, *others) is np else array.dtype


def constant(tree: PyTree) -> PyTree:
    """`jax.lax.stop_gradient`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def materialised(tree: PyTree) -> PyTree:
    """Stop XLA from computing these arrays again for each of their readers."""
    return tree if namespace(tree) is np else jax.lax.optimization_barrier(tree)


def added_at(array: Any, index: Any, terms: Any) -> Any:
    """`array.at[index].add(terms)`."""
    if namespace(array, terms) is jnp:
        return jnp.asarray(array).at[index].add(terms)
    np.add.at(array := array.copy(), index, terms)
    return array


def set_at(array: Any, index: Any, entries: Any) -> Any:
    """`array.at[index].set(entries)`. A NumPy array is changed in place."""
    if namespace(array, entries) is jnp:
        return jnp.asarray(array).at[index].set(entries)
    array[index] = entries
    return array


def with_diagonal(matrix: Any, diagonal: Any) -> Any:
    """The matrix with another diagonal. A NumPy matrix is changed in place."""
    if namespace(matrix, diagonal) is jnp:
        return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix)
    np.fill_diagonal(matrix, diagonal)
    return matrix


def search_rows(grids: Any, points: Any, side: Any) -> Any:
    """`searchsorted` for each row."""
    if namespace(grids, points) is jnp:
        return jax.vmap(lambda a, b: jnp.searchsorted(a, b, side))(grids, points)
    return np.stack([np.searchsorted(a, b, side) for a, b in zip(grids, points)])


def while_loop(holds: Callable[..., Any], step: Callable[..., PyTree], state: PyTree) -> PyTree:
    if namespace(state) is jnp:
        return jax.lax.while_loop(holds, step, state)
    while holds(state):
        state = step(state)
    return state


def repeat(count: int, step: Callable[..., PyTree], state: PyTree) -> PyTree:
    if namespace(state) is jnp:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=count)[0]
    return functools.reduce(lambda state, _: step(state), range(count), state)


def cond(holds: Any, then: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
    if isinstance(holds, Tracer):
        return jax.lax.cond(holds, then, otherwise)
    return then() if holds else otherwise()


def switch(index: Any, branches: list[Callable[[], PyTree]]) -> PyTree:
    return jax.lax.switch(index, branches) if isinstance(index, Tracer) else branches[index]()


def map_over(
    function: Callable[..., PyTree], *trees: PyTree, work: float = np.inf, label: str = ""
) -> PyTree:
    """Stack the results for each entry along the leading axis of the arrays, one at a time.

    The options are those of `in_parallel`.
    """
    (leaves, structure), outputs = jax.tree.flatten(trees), []

    def one(arrays: list[Any]) -> list[Any]:
        found, form = jax.tree.flatten(function(*structure.unflatten(_filled(leaves, arrays))))
        outputs[:] = [(found, form)]
        return list(filter(eqx.is_array, found))

    arrays = list(filter(eqx.is_array, leaves))
    if namespace(arrays) is jnp:
        stacked = jax.lax.map(jax.checkpoint(one, prevent_cse=False), arrays)
    else:
        stacked = stacked_in_parallel(
            lambda i: one([x[i] for x in arrays]), len(arrays[0]), work, label
        )
    return outputs[0][1].unflatten(_filled(outputs[0][0], stacked))


def map_padded(function: Callable[[Any], PyTree], items: list[Any]) -> list[PyTree]:
    """`function` of each item. In JAX, items that differ only in their arrays share one loop.

    Their arrays are then padded with zeros to the same shapes, and their results stay padded.
    """
    if namespace(items) is np:
        return in_parallel(function, items)

    def stacked(*leaves: Any) -> Any:
        if not eqx.is_array(leaves[0]):
            return leaves[0]
        shape = list(map(max, zip(*(x.shape for x in leaves))))
        zeros = jnp.zeros(shape, leaves[0].dtype)
        return jnp.stack([jax.lax.dynamic_update_slice(zeros, x, (0,) * x.ndim) for x in leaves])

    forms = [eqx.filter(item, eqx.is_array, replace=0, inverse=True) for item in items]
    results: list[Any] = [None] * len(items)
    for first in {forms.index(form) for form in forms}:
        alike = [place for place, form in enumerate(forms) if form == forms[first]]
        found = map_over(function, jax.tree.map(stacked, *(items[place] for place in alike)))
        for row, place in enumerate(alike):
            results[place] = jax.tree.map(operator.itemgetter(row), found)
    return results


def _filled(leaves: list[Any], arrays: list[Any]) -> list[Any]:
    """The `leaves`, with each array among them replaced by the next of `arrays`."""
    rest = iter(arrays)
    return [next(rest) if eqx.is_array(leaf) else leaf for leaf in leaves]


def by_columns(function: Callable[..., PyTree], *arrays: Any) -> PyTree:
    """`function(*arrays)`, for a function that treats each place along the last axis alone."""
    table = arrays[0]
    if namespace(*arrays) is jnp or table.size <= CACHED:
        return function(*arrays)
    count = table.shape[-1]
    step = max(count * CACHED // table.size, 1 if table.flags.f_contiguous else _LEAST_COLUMNS)
    # NumPy's calls on a few long columns are too short for threads to overlap.
    results = in_parallel(
        lambda start: function(*(x[..., start : start + step] for x in arrays)),
        range(0, count, step),
        table.size * (not table.flags.f_contiguous),
    )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *results)


def stacked_in_parallel(
    function: Callable[[int], PyTree], count: int, work: float = np.inf, label: str = ""
) -> PyTree:
    """The arrays of `function(i)` for each i below `count`, on a new first axis.

    Each is copied while it is still in the cache, and none is held twice.
    """
    stacks, lock = [], threading.Lock()

    def fill(place: int) -> Any:
        leaves, structure = jax.tree.flatten(function(place))
        with lock:
            if not stacks:
                stacks.extend(np.empty((count, *np.shape(x)), np.result_type(x)) for x in leaves)
        for stack, leaf in zip(stacks, leaves):
            stack[place] = leaf
        return structure

    return in_parallel(fill, range(count), work, label)[0].unflatten(stacks)


def in_parallel(
    function: Callable[[Any], Any], items: Iterable[Any], work: float = np.inf, label: str = ""
) -> list[Any]:
    """`function` of each item, on several cores. It must be safe to call twice for one item.

    The loop is serial if it is inside another, or if its `work`, in numbers handled, is small. With
    a `label`, it shows its progress.
    """
    items = list(items)
    if len(items) < 2 or work < _LEAST_WORK or threading.current_thread().name.startswith("cvjax"):
        return [function(item) for item in items]
    wide = jax.dtypes.canonicalize_dtype(float) == np.float64
    device = default_device()

    def run(item: Any) -> Any:
        # These settings belong to a thread.
        with np.errstate(all="ignore"), jax.enable_x64(wide), jax.default_device(device):
            return function(item)

    with on_host():
        try:
            results = _pool(os.getpid()).map(run, items)
        except RuntimeError:
            # Python shuts every pool when the main thread ends, though other threads run on.
            results = map(run, items)
        return [next(results) for _ in (counted(items, label) if label else items)]


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Make NumPy silent about NaN, as JAX is, and give BLAS one thread.

    The threads of BLAS spin while they wait for each other, so beside other busy processes each
    small product can cost a whole time slice. `in_parallel` uses the cores instead.

    The limit may hold for the whole process, and only the thread that set it can lift it, by
    leaving threadpoolctl's `with`. So a thread that finds the limit in force leaves it alone:
    otherwise it would later "restore" BLAS to one thread for good. If the owner leaves first, the
    next call sets the limit again.
    """
    limit = contextlib.ExitStack()
    with _lock:
        if any(library.num_threads != 1 for library in _blas().lib_controllers):
            limit.enter_context(_blas().limit(limits=1))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            limit.close()


_lock = threading.Lock()


@functools.cache
def _blas() -> Any:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return importlib.import_module("threadpoolctl").ThreadpoolController().select(user_api="blas")


@functools.cache
def _pool(process: int) -> concurrent.futures.Executor:
    """A thread pool for each process, since threads do not survive a fork."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return concurrent.futures.ThreadPoolExecutor(min(cores, _MOST_THREADS), "cvjax")


def _is_jax(leaf: Any) -> bool:
    return type(leaf) is not np.ndarray and isinstance(leaf, jax.Array)


def _is_numpy(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
