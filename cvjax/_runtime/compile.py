"""Compile a small problem quickly, and a large one well."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer

from cvjax._runtime.sharding import with_auto_axes

# On a small problem, optimising the loops takes seconds and saves milliseconds. Matrix products
# and factorisations are library calls, and lose nothing.
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, with exact matrix products and a keyword `quick` for small problems."""

    def flat(arrays: tuple[Any, ...], rest: tuple[Any, ...], structure: Any) -> Any:
        statics = []

        def run(arrays: tuple[Any, ...]) -> Any:
            leaves = [other if array is None else array for array, (other, _) in zip(arrays, rest)]
            outputs, static = eqx.partition(function(*structure.unflatten(leaves)), eqx.is_array)
            statics.append(static)
            return outputs

        with jax.default_matmul_precision("highest"):
            outputs = with_auto_axes(run, arrays)
        return outputs, _Static(statics[-1])

    flat.__name__ = function.__name__

    @functools.cache
    def version(quick: bool) -> Callable[..., Any]:
        return jax.jit(flat, static_argnums=(1, 2), compiler_options=compiler_options(quick))

    @functools.wraps(function)
    def call(*arguments: Any, quick: bool = False) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = tuple(leaf if eqx.is_array(leaf) else None for leaf in leaves)
        rest = tuple((None, None) if eqx.is_array(x) else (x, type(x)) for x in leaves)
        # Only an outermost `jit` may set options.
        quick = quick and not is_traced(arrays)
        outputs, static = version(quick)(arrays, rest, structure)
        return eqx.combine(outputs, static.tree)

    return call


def compiler_options(quick: bool) -> dict[str, Any] | None:
    return _known_quick_options() if quick and jax.default_backend() == "cpu" else None


def is_traced(tree: Any) -> bool:
    """Whether `tree` holds tracers, or this call is inside a `jit`."""
    return any(isinstance(x, Tracer) for x in (*jax.tree.leaves(tree), jax.device_put(False)))


@jax.tree_util.register_static
class _Static:
    def __init__(self, tree: Any) -> None:
        self.tree = tree


@functools.cache
def _known_quick_options() -> dict[str, Any]:
    """XLA's options come and go, so ask which of them this version has."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: (), compiler_options={name: _QUICK[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _QUICK.items() if known(name)}
