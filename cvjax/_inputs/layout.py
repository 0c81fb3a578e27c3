"""Convert between users' pytrees and flat rows."""

import collections
import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from cvjax._runtime.arrays import namespace


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Turn lists of numbers, pandas objects and the like into arrays. NumPy stays on the host."""

    def convert(leaf: Any) -> Any:
        if has_chain_dimension(leaf):
            leaf = leaf.transpose("chain", "draw", ...)
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = np.ma.filled(leaf.astype(float), np.nan)
        try:
            array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
            if array.dtype == object:
                array = array.astype(float)
        except (ValueError, TypeError) as error:
            raise ValueError(f"`{name}` is not a rectangular array of numbers: {error}") from error
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise TypeError(f"`{name}` must hold real numbers, not {array.dtype}.")
        return array

    if hasattr(tree, "data_vars"):
        tree = by_text(tree.data_vars.items(), name)
    arrays = jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(arrays):
        raise ValueError(f"`{name}` is empty.")
    return arrays


def by_text(items: Iterable[tuple[Any, Any]], name: str) -> dict[str, Any]:
    """A dictionary with keys as text. It raises where one entry would replace another."""
    items = [(str(key), value) for key, value in items]
    counts = collections.Counter(key for key, _ in items)
    if repeated := [key for key, count in counts.items() if count > 1]:
        raise ValueError(
            f"`{name}` repeats the names {repeated[:8]}. Give each column or variable its own name."
        )
    return dict(items)


def has_chain_dimension(thing: Any) -> bool:
    """Whether this is an xarray object whose dimensions say which axes are (chain, draw)."""
    return hasattr(thing, "coords") and {"chain", "draw"} <= set(thing.dims)


class Axis(list[Any]):
    """The labels along one axis of a variable, and the name of that dimension."""

    def __init__(self, labels: Iterable[Any] = (), name: str = "") -> None:
        super().__init__(labels)
        self.name = name

    def place(self, label: Any) -> int:
        """The position of a label. Its text matches too, as in the name of a table's row."""
        places = [i for i, x in enumerate(self) if x == label]
        places = places or [i for i, x in enumerate(self) if str(x) == str(label)]
        if len(places) != 1:
            shown = ", ".join(map(repr, self[:8])) + ", ..." * (len(self) > 8)
            problem = "more than one label" if places else "no label"
            raise ValueError(f"The dimension {self.name} has {problem} {label!r}. It has {shown}.")
        return places[0]


def labels_of(variable: Any) -> list[Any]:
    """The coordinates of an xarray variable, along each axis but the chain and the draw."""

    def labels(x: Any) -> list[Any]:
        # `tolist` would turn dates in nanoseconds into integers, so use their text.
        return (x.to_index().astype(str) if x.dtype.kind in "mM" else x.values).tolist()

    dimensions = (x for x in variable.dims if x not in ("chain", "draw"))
    return [Axis(labels(variable[x]), str(x)) for x in dimensions]


def named_axes(name: str, labels: Iterable[Iterable[Any]]) -> list[Axis]:
    """An `Axis` for each list of labels. An unnamed one gets the name that ArviZ would give."""
    return [Axis(x, getattr(x, "name", f"{name}_dim_{i}")) for i, x in enumerate(labels)]


@dataclasses.dataclass(frozen=True, eq=False)
class NamedDraws:
    """Flat draws and the names of their coordinates: a data frame with an axis for the chains."""

    values: Float[np.ndarray, "chains draws d"]
    columns: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.values[index]

    def __len__(self) -> int:
        return len(self.values)


def columns_of(draws: Any) -> tuple[str, ...]:
    first = draws[0] if type(draws) is list and draws else draws
    return () if has_chain_dimension(first) else tuple(map(str, getattr(first, "columns", ())))


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(
        isinstance(entry, numbers.Number | np.generic) or _is_list_of_numbers(entry)
        for entry in node
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one draw or one output, whose entries are numbered leaf by leaf.

    Attributes:
        labels: The names of the entries, if they came with any.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(cls, tree: PyTree, leading: int) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape[leading:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree, rows: int, dtype: Any) -> Shaped[Array, "rows size"]:
        xp, leaves = namespace(tree), zip(jax.tree.leaves(tree), self.shapes)
        parts = [xp.asarray(leaf, dtype).reshape(rows, math.prod(shape)) for leaf, shape in leaves]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, 1)

    def unflatten(self, flat: Any) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def unflatten_pairs(self, flat: Any, other: "Layout") -> PyTree:
        """Unflatten a matrix whose rows follow this layout, and whose columns follow `other`.

        The result has the structure of `other`, with a tree of this layout at each leaf.
        """

        def of_leaf(columns: Any) -> PyTree:
            moved = self.unflatten(namespace(columns).moveaxis(columns, 0, -1))
            last = range(1 - columns.ndim, 0)
            return jax.tree.map(lambda x: namespace(x).moveaxis(x, range(len(last)), last), moved)

        return jax.tree.map(of_leaf, other.unflatten(flat.reshape(self.size, -1)))

    @property
    def paths(self) -> list[str]:
        """The keys that lead to each leaf, whatever the classes on the way."""
        return [jax.tree_util.keystr(path, simple=True, separator=".") for path in self._keys]

    @property
    def _keys(self) -> list[Any]:
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [path for path, _ in leaves]

    def names(self, default: str) -> list[str]:
        """A name for each entry, such as `theta[0]`."""
        if self.labels:
            return list(self.labels)
        names = []
        for path, stem, shape in zip(self._keys, self.paths, self.shapes):
            is_place = stem[:1].isdigit() and not isinstance(getattr(path[0], "key", 0), str)
            stem = f"{default}.{stem}" if is_place else stem or default
            names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(shape)]
        return names

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))


def require_alike(**trees: PyTree) -> None:
    layouts = {name: Layout.of(tree, 0) for name, tree in trees.items()}
    if len(set(layouts.values())) > 1:
        found = " and ".join(f"`{name}` is {layout}" for name, layout in layouts.items())
        raise ValueError(f"These must have the same structure and shapes, but {found}.")
