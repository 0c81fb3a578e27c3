"""Read the draws, and whatever else has an entry for each of them."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.chains import chain_lengths, padding_weights, stack_chains
from cvjax._inputs.digits import evaluate_in_full, is_narrowed
from cvjax._inputs.layout import Layout, as_arrays, columns_of, has_chain_dimension

CHAINS_HINT = "If `draws` is shaped (chain, draw, ...), pass `chains=True`."


class Draws(eqx.Module):
    """The draws as arrays, with the shape of their leading axes and of one draw.

    Attributes:
        lengths: The length of each chain, if they came as a list.
        align: Puts stored values in the order of these draws, if a reader has rearranged them.
    """

    tree: PyTree
    axes: tuple[int, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    lengths: tuple[int, ...] | None = eqx.field(static=True, default=None)
    align: Callable[[Any], Any] | None = eqx.field(static=True, default=None)

    @property
    def count(self) -> int:
        return math.prod(self.axes)


def read_draws(draws: PyTree, chains: bool, name: str = "draws") -> Draws:
    if isinstance(draws, Draws):
        return draws
    if not isinstance(chains, bool | np.bool_):
        raise TypeError(f"`chains` must be True or False, not {chains!r}.")
    chains = bool(chains) or has_chain_dimension(draws)
    lengths = chain_lengths(draws, name) if chains else None
    tree = as_arrays(stack_chains(draws, lengths, name) if lengths else draws, name)
    leading = 1 + int(chains)
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if min(map(len, shapes)) < leading:
        wanted = "(chain, draw, ...), as `chains=True`" if chains else "(draw, ...)"
        raise ValueError(f"`{name}` must be shaped {wanted}, but has the shapes {shapes}.")
    if len({shape[:leading] for shape in shapes}) > 1:
        hint = " If they are chains, pass a list of them and `chains=True`."
        raise ValueError(
            f"The leaves of `{name}` differ in length: their shapes are {shapes}.{hint}"
        )
    layout, columns = Layout.of(tree, leading), columns_of(draws)
    if lengths and (others := {columns_of(chain) for chain in draws} - {columns, ()}):
        raise ValueError(
            f"The chains of `{name}` differ in their columns, or in the order of those: "
            f"{list(columns[:8])} and {list(others.pop()[:8])}."
        )
    if layout.shapes == ((len(columns),),):
        layout = dataclasses.replace(layout, labels=columns)
    result = Draws(tree, shapes[0][:leading], layout, lengths)
    if result.count == 0 or result.layout.size == 0:
        raise ValueError(f"`{name}` is empty: there are no draws, or they have no coordinates.")
    if not chains and _looks_like_chains(shapes):
        raise ValueError(
            f"`{name}` has the shapes {shapes}, which would be only {result.count} draws. "
            f"{CHAINS_HINT} If these really are the draws, add a leading axis of length 1, and "
            "pass `chains=True`."
        )
    if result.count < 2:
        raise ValueError(f"`{name}` holds one draw, and an error bar needs more.")
    return result


def _looks_like_chains(shapes: list[tuple[int, ...]]) -> bool:
    if min(map(len, shapes)) < 2 or len({shape[:2] for shape in shapes}) > 1:
        return False
    first, second = shapes[0][:2]
    has_event_axis = max(map(len, shapes)) > 2
    return second >= 5 * first and (first < 10 or (has_event_axis and second >= 100))


def per_draw(source: Any, name: str, draws: Draws, scores: PyTree | None = None) -> PyTree:
    """Arrays with the leading axes of the draws, from such arrays or from a function."""
    leading = len(draws.axes)
    if callable(source):
        arguments = (
            (draws.tree, scores) if scores is not None and takes_score(source) else (draws.tree,)
        )
        return as_arrays(evaluate_in_full(source, name, leading, *arguments)[0], name)
    source = draws.align(source) if draws.align else source
    arrays = as_arrays(stack_chains(source, draws.lengths, name) if draws.lengths else source, name)
    for leaf in jax.tree.leaves(arrays):
        if leaf.shape[:leading] != draws.axes:
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, but `draws` has the leading shape {draws.axes}: "
                "their lengths differ."
            )
    return arrays


def takes_score(source: Any) -> bool:
    """Whether `source` is a function that requires a second positional argument."""
    if hasattr(source, "_needs_score"):
        return source._needs_score
    try:
        parameters = inspect.signature(source).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def read_diverging(diverging: Any, draws: Draws) -> Any:
    if diverging is None:
        return None
    array = per_draw(diverging, "diverging", draws)
    if getattr(array, "shape", None) != draws.axes:
        raise ValueError(f"`diverging` must have the shape {draws.axes}, one flag for each draw.")
    return array


def read_log_weights(log_weights: Any, draws: Draws) -> Any:
    padding = padding_weights(draws.lengths) if draws.lengths else None
    if log_weights is None:
        return padding
    if draws.lengths:
        log_weights = stack_chains(log_weights, draws.lengths, "log_weights")
    array = as_arrays(log_weights, "log_weights")
    if getattr(array, "shape", None) != draws.axes:
        raise ValueError(
            f"`log_weights` must have the shape {draws.axes}, one number for each draw, not "
            f"{jax.tree.map(np.shape, array)}. {CHAINS_HINT * (len(draws.axes) == 1)}"
        )
    array = array if padding is None else array + padding
    if is_narrowed(array) and np.isfinite(array).any():
        return array - array[np.isfinite(array)].max()
    return array


def require_same_columns(draws: Any, score: Any) -> None:
    """Refuse a `score` whose labels are in another order, since tables are read by position."""
    ours, theirs = (list(getattr(table, "columns", ())) for table in (draws, score))
    if ours != theirs and set(ours) == set(theirs):
        raise ValueError(f"`score` has the columns {theirs}, but `draws` has the order {ours}.")
    if has_chain_dimension(draws) and has_chain_dimension(score):
        for name, index in draws.indexes.items():
            if name in score.indexes and not index.equals(score.indexes[name]):
                raise ValueError(
                    f"`score` has other `{name}` labels than `draws`, or another order."
                )
