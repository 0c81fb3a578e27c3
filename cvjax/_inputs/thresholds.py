"""Read the levels of quantiles, and the thresholds of probabilities."""

import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from cvjax._inputs.layout import Layout, as_arrays


def read_levels(levels: Any, name: str) -> Any:
    array = as_arrays(levels, name)
    if not hasattr(array, "shape") or not array.size:
        raise ValueError(f"`{name}` must be a number or a list of numbers, not {levels!r}.")
    if isinstance(array, jax.core.Tracer):
        return jnp.where((array > 0) & (array < 1), array, jnp.nan)
    array = np.asarray(array, float)
    if not ((array > 0) & (array < 1)).all():
        raise ValueError(f"`{name}` must lie between 0 and 1, such as 0.05, not {levels!r}.")
    return array


def read_mass(mass: Any, name: str) -> Any:
    if (array := read_levels(mass, name)).ndim:
        raise ValueError(f"`{name}` must be one number, such as 0.9, not {mass!r}.")
    return array


def read_thresholds(below: Any, above: Any, output: Layout) -> tuple[Any, tuple[int, ...]]:
    """Thresholds shaped (flat entry, level) in the user's units, and the levels' axes."""
    if (below is None) == (above is None):
        raise ValueError("Pass either `below` or `above`.")
    return read_points(*(("below", below) if above is None else ("above", above)), output)


def read_grid(grid: Any, output: Layout) -> tuple[Any, tuple[int, ...]]:
    array = as_arrays(grid, "grid")
    if getattr(array, "ndim", 0) == 1:
        array = array.reshape(-1, *[1] * max(map(len, output.shapes)))
    return read_points("grid", array, output)


def read_points(name: str, given: Any, output: Layout) -> tuple[Any, tuple[int, ...]]:
    """An array that broadcasts against the `output`. Any further leading axes are more points."""
    array = as_arrays(given, name)
    traced = isinstance(array, jax.core.Tracer)
    if not hasattr(array, "shape") or not array.size or (not traced and np.isnan(array).any()):
        raise ValueError(f"`{name}` must be a number or an array of numbers, not {given!r}.")
    arrays, shapes = jnp if traced else np, output.shapes
    axes = array.shape[: max(array.ndim - max(map(len, shapes)), 0)]
    own = array.shape[len(axes) :]
    if any(
        len(own) > len(s) or any(a not in (1, b) for a, b in zip(own[::-1], s[::-1]))
        for s in shapes
        if math.prod(own) > 1
    ):
        raise ValueError(f"`{name}` has the shape {array.shape}, which does not fit `f`: {output}.")
    rows = arrays.asarray(array, float).reshape(-1, *(own if math.prod(own) > 1 else ()))
    columns = [
        arrays.concatenate([arrays.broadcast_to(row, s).ravel() for s in shapes]) for row in rows
    ]
    return arrays.stack(columns, 1), axes
