"""The choice between NumPy and the compiled route.

The compiled route is the product. NumPy is a shortcut for an eager call whose arrays are on the
host, where it ends before XLA could have compiled. The choice is made here, by the type of the
arrays that are handed on, and other code only follows that type.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._runtime.arrays import is_traced, to_device
from cvjax._runtime.compile import compiled
from cvjax._runtime.sharding import computes_on_cpu, explicit_mesh, is_on_cpu

# Up to this many draws, a compiled pass over them saves too little to repay its compilation.
NUMPY_DRAWS = 2**16


def is_eager_on_cpu(tree: PyTree) -> bool:
    """Whether Python can drive the work, since NumPy can read these arrays where they lie."""
    return not is_traced(tree) and is_on_cpu(tree)


def placed(tree: PyTree, draws: int = 0) -> PyTree:
    """NumPy arrays in an eager call on a CPU, and otherwise JAX arrays.

    Many `draws` are JAX arrays too, unless that would take them off the host.
    """
    if not is_eager_on_cpu(tree) or (draws > NUMPY_DRAWS and computes_on_cpu()):
        return to_device(tree)
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def run(
    driver: Callable[..., Any], read: Callable[..., Any], inputs: Any, draws: int, *arguments: Any
) -> Any:
    """`driver(read(inputs), *arguments)`: from Python in an eager call on a CPU, or else compiled.

    Programs are cached by `driver`, so define it at the top of a module. `read` may hold a user's
    code, in an `eqx.Partial`.
    """
    traced = is_traced((inputs, arguments))
    if not traced and is_on_cpu(inputs):
        with np.errstate(all="ignore"):
            return driver(read(placed(inputs, draws)), *arguments)
    if traced and explicit_mesh(inputs) is None:
        # A program that holds a user's code is traced on every call, so `read` stays outside.
        return compiled(driver)(read(to_device(inputs)), *arguments)
    return compiled(_read_and_drive)(driver, read, inputs, arguments)


def _read_and_drive(driver: Any, read: Any, inputs: Any, arguments: tuple[Any, ...]) -> Any:
    return driver(read(inputs), *arguments)
