"""The choice between NumPy and the compiled route.

The compiled route is the main one. NumPy is a shortcut for an eager call whose arrays are on the
host, where it ends before XLA could have compiled. This module chooses by converting the arrays,
and other code only follows their type.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._runtime.arrays import is_traced, to_device
from cvjax._runtime.compile import compiled
from cvjax._runtime.sharding import explicit_mesh, is_on_cpu


def is_eager_on_cpu(tree: PyTree) -> bool:
    """Whether Python can drive the work, since NumPy can read these arrays where they lie."""
    return not is_traced(tree) and is_on_cpu(tree)


def placed(tree: PyTree) -> PyTree:
    """NumPy arrays in an eager call on a CPU, and otherwise JAX arrays."""
    if not is_eager_on_cpu(tree):
        return to_device(tree)
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def run(driver: Callable[..., Any], read: Callable[..., Any], inputs: Any, *arguments: Any) -> Any:
    """`driver(read(inputs), *arguments)`: from Python in an eager call on a CPU, or else compiled.

    Programs are cached by `driver`, so define it at the top of a module. `read` may hold a user's
    code, in an `eqx.Partial`.
    """
    traced = is_traced((inputs, arguments))
    if not traced and is_on_cpu(inputs):
        with np.errstate(all="ignore"):
            return driver(read(placed(inputs)), *arguments)
    if traced and explicit_mesh(inputs) is None:
        # A program that holds a user's code is traced on every call, so `read` stays outside.
        return compiled(driver)(read(to_device(inputs)), *arguments)
    return compiled(_read_and_drive)(driver, read, inputs, arguments)


def _read_and_drive(driver: Any, read: Any, inputs: Any, arguments: tuple[Any, ...]) -> Any:
    return driver(read(inputs), *arguments)
