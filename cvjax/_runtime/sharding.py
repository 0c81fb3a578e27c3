"""Let the compiler place intermediate arrays, even if the user's mesh has explicit axes."""

from collections.abc import Callable
from typing import Any

import jax
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, reshard, use_abstract_mesh
from jaxtyping import PyTree


def explicit_mesh(arrays: PyTree) -> Any:
    """The mesh of the arrays if it has explicit axes, or else None."""
    meshes = (
        jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)
    )
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_auto_axes(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """`function(arrays)`, with a whole copy of its outputs on each device."""
    mesh = explicit_mesh(arrays)
    if mesh is None:
        return function(arrays)
    with use_abstract_mesh(mesh):
        return auto_axes(function, out_sharding=NamedSharding(mesh, PartitionSpec()))(arrays)


def with_rows_spread(tree: PyTree, rows: int) -> PyTree:
    """Split each array with this many `rows` over the devices again, after `with_auto_axes`."""
    mesh = explicit_mesh(tree)
    if mesh is None or rows % mesh.size:
        return tree

    def spread(x: Any) -> Any:
        if not (isinstance(x, jax.Array) and x.shape[:1] == (rows,)):
            return x
        devices = mesh if isinstance(x, Tracer) else getattr(x.sharding, "mesh")  # noqa: B009
        return reshard(x, NamedSharding(devices, PartitionSpec(mesh.explicit_axes)))

    return jax.tree.map(spread, tree)


def on_one_device(tree: PyTree) -> bool:
    """Whether no concrete array in `tree` is spread over devices."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(len(array.sharding.device_set) == 1 for array in arrays)


def is_on_cpu(tree: PyTree) -> bool:
    """Whether NumPy can read the concrete arrays in `tree` where they lie."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return on_one_device(arrays) and all(_is_cpu(*x.sharding.device_set) for x in arrays)


def computes_on_cpu() -> bool:
    """Whether a program that is given NumPy arrays runs on a CPU."""
    chosen = default_device()
    return _is_cpu(chosen if hasattr(chosen, "platform") else jax.devices(chosen)[0])


def default_device() -> Any:
    """What `jax.default_device` has set in this thread: a device, a platform's name or None."""
    return jax.config.jax_default_device  # pyright: ignore


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"
