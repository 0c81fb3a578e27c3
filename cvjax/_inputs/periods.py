"""Read the argument `period`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.layout import Layout


def read_period(period: PyTree, layout: Layout) -> tuple[float, ...]:
    """The period of each flat coordinate, with 0 for a line. It is empty if there is no angle."""
    if period is None:
        return ()
    like = layout.unflatten(np.zeros(layout.size))
    if layout.labels and isinstance(period, Mapping):
        like = dict(zip(layout.labels, map(np.asarray, like)))
        flat = np.array(list(_spread(period, like, "period").values()))
    else:
        flat = np.concatenate(list(map(np.ravel, jax.tree.leaves(_spread(period, like, "period")))))
    return tuple(flat.tolist()) if flat.any() else ()


def _spread(given: Any, like: PyTree, name: str) -> PyTree:
    """Broadcast periods over `like`. A number or None covers a subtree. A missing key is None."""
    if isinstance(like, np.ndarray):
        return _numbers(given, like.shape, name)
    if given is None or np.isscalar(given) or getattr(given, "shape", None) == ():
        return jax.tree.map(lambda leaf: _numbers(given, leaf.shape, name), like)
    if isinstance(like, dict) and isinstance(given, Mapping):
        if unknown := [key for key in given if key not in like]:
            raise ValueError(f"`{name}` has {unknown[0]!r}, but a draw has {list(like)[:8]}.")
        return type(like)(
            {key: _spread(given.get(key), x, f"{name}[{key!r}]") for key, x in like.items()}
        )
    (parts, structure), (own, ours) = (_children(tree) for tree in (given, like))
    if structure != ours:
        raise ValueError(
            f"`{name}` must have the structure of a draw, {Layout.of(like, 0)}, with None for what "
            f"is not periodic, but is {given!r:.80}."
        )
    return ours.unflatten(_spread(*pair, f"{name}[{i}]") for i, pair in enumerate(zip(parts, own)))


def _children(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def _numbers(given: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        entries = np.broadcast_to(np.array(given, object), shape)
        absent = np.equal(entries, np.array(None))
        periods = np.where(absent, 0, entries).astype(float)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"`{name}` must be known before tracing, so use plain numbers.") from error
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a number, None, or an array of those that fits the shape {shape}, "
            f"not {given!r:.80}."
        ) from error
    if np.asarray(given).dtype == bool or not (absent | (periods > 0) & (periods < np.inf)).all():
        raise ValueError(
            f"`{name}` must be the length of a whole turn, such as `2 * math.pi`, or None for what "
            f"is not periodic, not {given!r:.80}."
        )
    return periods
