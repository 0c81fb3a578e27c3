"""Let a user's function index a variable by its labels, and call NumPy on it.

A `Variable` stands in for an array and hands NumPy's calls to `jax.numpy`, so the function keeps
its derivatives. If JAX still cannot trace the function, `by_draw.py` runs it on each draw in turn.
"""

import importlib
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.layout import Axis, named_axes

Labels = Mapping[str, Sequence[Sequence[Any]]]


class LabelError(IndexError):
    """A label that a variable lacks, or a number that could be a label or a position."""


class InPlaceError(TypeError):
    """A function writes into an array, which only NumPy can do."""


def is_untraceable(error: BaseException) -> bool:
    """NumPy wraps JAX's error when it is asked to store a traced number."""
    kinds = jax.errors.JAXTypeError, jax.errors.JAXIndexError, InPlaceError
    return isinstance(error, kinds) or isinstance(error.__cause__, kinds)


def wrapped(draw: PyTree, labels: Labels, every: bool = True) -> PyTree:
    """The draw with its arrays as `Variable`s: `every` array, or else only those with labels."""

    def wrap(name: str, tree: PyTree) -> PyTree:
        if labels.get(name) and getattr(tree, "ndim", -1) == len(labels[name]):
            return Variable(tree, named_axes(name, labels[name]))
        return jax.tree.map(Variable, tree) if every else tree

    if isinstance(draw, dict):
        return type(draw)((name, wrap(name, x)) for name, x in draw.items())
    return wrap("x", draw)


def unwrapped(tree: PyTree) -> PyTree:
    def bare(x: Any) -> Any:
        return x.values if isinstance(x, Variable) else x

    return jax.tree.map(bare, tree, is_leaf=lambda x: isinstance(x, Variable))


@jax.tree_util.register_pytree_node_class
class Variable(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of JAX or NumPy, and its labelled `axes` if it has any.

    A whole number in `[]` is a position, unless the axis's labels are numbers that cannot be
    positions, such as years. In `loc` and `sel`, as in xarray, it is always a label.
    """

    def __init__(self, values: Any, axes: Sequence[Axis] = ()) -> None:
        self.values, self.axes = values, tuple(axes)

    def __getitem__(self, key: Any) -> "Variable":
        return self._at(key, by_label=False)

    def __setitem__(self, key: Any, entries: Any) -> None:
        self._require_writable()
        places = Variable(np.arange(self.values.size).reshape(self.values.shape), self.axes)[key]
        self.values[np.unravel_index(places.values, self.values.shape)] = unwrapped(entries)

    def _require_writable(self) -> None:
        if isinstance(self.values, jax.Array):
            raise InPlaceError

    @property
    def loc(self) -> "_ByLabel":
        return _ByLabel(self)

    def sel(self, chosen: Mapping[str, Any] | None = None, **more: Any) -> "Variable":
        chosen, names = {**(chosen or {}), **more}, [axis.name for axis in self.axes]
        found = self
        for name, labels in chosen.items():
            if name not in names:
                raise LabelError(f"There is no dimension {name!r}. The variable has {names}.")
            before = [axis.name for axis in found.axes].index(name)
            found = found.loc[*[slice(None)] * before, labels]
        return found

    def _at(self, key: Any, by_label: bool) -> "Variable":
        keys = list(unwrapped(key) if type(key) is tuple else [unwrapped(key)])
        if any(x is Ellipsis for x in keys):
            place = [x is Ellipsis for x in keys].index(True)
            given = sum(x is not None for x in keys) - 1
            keys[place : place + 1] = [slice(None)] * (self.values.ndim - given)
        axes = self.axes or [
            Axis(range(size), "an axis with no labels") for size in self.values.shape
        ]
        pairs = list(zip(axes, (x for x in keys if x is not None)))
        named = [by_label or _is_label(axis, x) for axis, x in pairs]
        for (axis, x), is_label in zip(pairs, named):
            if not is_label:
                _require_position(axis, x)
        if not any(named) and not all(isinstance(x, slice | numbers.Integral) for x in keys):
            return Variable(self.values[tuple(np.array(x) if type(x) is list else x for x in keys)])
        if len(pairs) < len(keys):
            raise LabelError("With labels, give at most one index for each axis, and no `None`.")
        # As in xarray, each axis is indexed on its own.
        values, kept = self.values, list(axes)
        for place, (axis, x) in reversed(list(enumerate(pairs))):
            at = _label(axis, x) if named[place] else x
            at = at if isinstance(at, slice | jax.Array) or np.ndim(at) == 0 else np.asarray(at)
            values = values[(slice(None),) * place + (at,)]
            left = np.arange(len(axis))[at] if not isinstance(at, jax.Array) else np.zeros(())
            kept[place : place + 1] = [
                Axis([axis[int(i)] for i in left.flat], axis.name)
            ] * left.ndim
        return Variable(values, _if_they_fit(kept, values) if self.axes else ())

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # For a single number, `a += b` gives a new one in NumPy too.
        if options.get("out", [None])[0] is self and not self.values.ndim:
            del options["out"]
        if "out" in options or method == "at":
            self._require_writable()
        special = importlib.import_module("jax.scipy.special")
        twin = getattr(jnp, ufunc.__name__, None) or getattr(special, ufunc.__name__, None)
        found = _called(getattr(ufunc, method), getattr(twin, method, None), inputs, options)
        axes = [x.axes for x in inputs if isinstance(x, Variable) and x.axes]
        if not isinstance(found, Variable) or ufunc.signature or method != "__call__":
            return found
        same = axes and all(x == axes[0] for x in axes)
        return Variable(found.values, _if_they_fit(axes[0], found.values) if same else ())

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        home = jnp.linalg if function.__module__.startswith("numpy.linalg") else jnp
        inside = function.__module__ == "numpy" or home is jnp.linalg
        return _called(function, inside and getattr(home, function.__name__, None), inputs, options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        if name in ("sort", "partition", "fill", "put", "resize"):
            self._require_writable()
        found = getattr(self.values, name)
        if not callable(found):
            return _as_variables(found) if name in ("T", "mT", "real", "imag") else found

        def method(*inputs: Any, dim: str | None = None, **options: Any) -> Any:
            """As in `mean("year")`, a dimension's name stands for its axis."""
            places = {axis.name: place for place, axis in enumerate(self.axes)}
            inputs = tuple(places.get(x, x) if isinstance(x, str) else x for x in inputs)
            options |= {} if dim is None else {"axis": places[dim]}
            return _called(found, found, inputs, options)

        return method

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __jax_array__(self) -> Any:
        return jnp.asarray(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator["Variable"]:
        return (Variable(x, self.axes[1:]) for x in self.values)

    def __bool__(self) -> bool:
        return bool(self.values)

    def __float__(self) -> float:
        return float(self.values)

    def __int__(self) -> int:
        return int(self.values)

    def __index__(self) -> int:
        return self.values.__index__()

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.values,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> "Variable":
        return cls(children[0])


class _ByLabel:
    def __init__(self, variable: Variable) -> None:
        self._variable = variable

    def __getitem__(self, key: Any) -> Variable:
        if not self._variable.axes:
            raise LabelError("This variable has no labels, so index it by position.")
        return self._variable._at(key, by_label=True)


def _label(axis: Axis, key: Any) -> Any:
    """The positions of labels. A slice includes its end, as in pandas."""
    if isinstance(key, slice):
        start, stop = (None if x is None else _label(axis, x) for x in (key.start, key.stop))
        past = None if stop is None else stop + int(np.sign(key.step or 1))
        return slice(start, None if past == -1 else past, key.step)
    if isinstance(key, list | np.ndarray) and np.ndim(key):
        return [_label(axis, x) for x in key]
    try:
        return axis.place(key)
    except ValueError as error:
        raise LabelError(str(error)) from None


def _is_label(axis: Axis, key: Any) -> bool:
    if isinstance(key, slice):
        return _is_label(axis, key.start) or isinstance(key.stop, str | float)
    if isinstance(key, list | np.ndarray):
        return any(_is_label(axis, x) for x in np.ravel(np.array(key, object)))
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return key in axis and has_no_position(axis)
    return isinstance(key, str | float)


def _require_position(axis: Axis, key: Any) -> None:
    """Refuse a position outside the axis. A slice may overshoot, unless its end is a label."""
    if isinstance(key, slice):
        key = [key.stop] * _is_label(axis, key.stop)
    for x in np.ravel(key) if isinstance(key, list | np.ndarray | int | np.integer) else []:
        if isinstance(x, np.integer) and not -len(axis) <= x < len(axis):
            raise LabelError(
                f"{x} is out of range for {axis.name}, which has {len(axis)} entries counted from "
                f"0. For the label {x}, write `.loc[{x}]` on the variable itself."
            )


def has_no_position(axis: Sequence[Any]) -> bool:
    """Whether the axis's labels are numbers that cannot be positions, counted from 0 or from 1."""
    return has_numbers(axis) and not any(x in range(-len(axis), len(axis) + 1) for x in axis)


def has_numbers(axis: Sequence[Any]) -> bool:
    return any(isinstance(x, numbers.Integral) and not 0 <= int(x) < len(axis) for x in axis)


def _if_they_fit(axes: Sequence[Axis], values: Any) -> Sequence[Axis]:
    return axes if tuple(map(len, axes)) == np.shape(values) else ()


def _called(function: Any, twin: Any, inputs: Any, options: Any) -> Any:
    """Call NumPy's `function`, or its JAX `twin` on JAX arrays. With no twin, tracing raises."""
    inputs, options = unwrapped((inputs, options))
    if twin and any(isinstance(x, jax.Array) for x in jax.tree.leaves((inputs, options))):
        # NumPy takes a list of numbers for an array.
        inputs = [jnp.asarray(x) if _is_list_of_scalars(x) else x for x in inputs]
        return _as_variables(twin(*inputs, **options))
    return _as_variables(function(*inputs, **options))


def _is_list_of_scalars(x: Any) -> bool:
    return type(x) is list and all(np.ndim(entry) == 0 for entry in x)


def _as_variables(tree: PyTree) -> PyTree:
    arrays = jax.Array, np.ndarray
    return jax.tree.map(lambda x: Variable(x) if isinstance(x, arrays) else x, tree)
