"""Run a user's function of one draw on all the draws."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._data.folds import in_blocks, padded_size
from cvjax._inputs.padding import take_rows
from cvjax._runtime.compile import Effort, compiled, compiled_quickly, compiling, is_traced
from cvjax._runtime.programs import Program, trace
from cvjax._runtime.sharding import explicit_mesh, on_one_device

# The size of the widest array in one batch: 8 MB in float64, about a processor's last cache.
_BATCH_FLOATS = 2**20


def evaluate(function: Callable[..., PyTree], name: str, leading: int, *inputs: PyTree) -> PyTree:
    """Map `function` over the `leading` axes of `inputs`, in batches that bound memory.

    The function is traced on every call, and compiled only if the trace is new.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[leading:], _dtype(x)), inputs)
    try:
        program, output = trace(function, *one)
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
    axes = leaves[0].shape[:leading]
    rows = math.prod(axes)
    if is_traced((program, leaves)):
        results = _run(program, leading, leaves)
    elif not on_one_device(leaves):
        results = _run_sharded(program, leading, leaves)
    else:
        # Resizing compiles in milliseconds, and the function itself may take seconds.
        padded = take_rows(leaves, leading, np.minimum(np.arange(padded_size(rows)), rows - 1))
        effort = Effort.NONE if rows * program.widest <= _BATCH_FLOATS else Effort.SOME
        with compiling(Effort.FULL if program.loops else effort):
            results = _run_compiled(program, 1, padded)
        results = _restore(results, axes)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _run(program: Program, leading: int, leaves: list[Any]) -> list[Any]:
    axes = leaves[0].shape[:leading]
    rows = math.prod(axes)
    # A user's function must stay on its explicit mesh, where a loop cannot index the rows.
    explicit = explicit_mesh(leaves) is not None
    most_rows = rows if explicit else max(1, _BATCH_FLOATS // program.widest)
    flat = [jnp.reshape(leaf, (rows, *leaf.shape[leading:])) for leaf in leaves]
    results = in_blocks(lambda block: jax.vmap(program)(*block), flat, most_rows)
    return [result.reshape(axes + result.shape[1:]) for result in results]


_run_compiled = compiled(_run)
_run_sharded = jax.jit(_run, static_argnums=1)


@compiled_quickly
def _restore(results: list[Any], axes: tuple[int, ...]) -> list[Any]:
    return [x[: math.prod(axes)].reshape(axes + x.shape[1:]) for x in results]


def _dtype(array: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(array.dtype)
