"""The file of a `ControlVariate`: a NumPy `.npz` archive of arrays, with its settings as JSON.

The entry `settings` is `{"format": "cvjax", "version": 1, "root": node}`. A node is a plain JSON
value, or `{"kind": name, ...}`. It can name only the kinds below, so a file cannot run code.
"""

import collections
import contextlib
import dataclasses
import functools
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._bases.polynomial import PolynomialBasis
from cvjax._bases.regression import LinearControl
from cvjax._data.angles import Chart
from cvjax._data.whitening import Whitening
from cvjax._inputs.digits import FAR, is_narrowed
from cvjax._inputs.layout import Layout
from cvjax._methods.lattice.control import Filters, LatticeControl
from cvjax._methods.lattice.network import SiteNetwork
from cvjax._methods.lattice.rotors import RotorFilters
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.guided import Guided
from cvjax._methods.neural.operators import Perceptron

Result = TypeVar("Result")

VERSION = 1
# These names, and those of the classes' fields, are the format. A change needs a migration.
_KINDS: dict[str, Any] = {
    "chart": Chart,
    "filters": Filters,
    "guided": Guided,
    "lattice": LatticeControl,
    "linear": LinearControl,
    "neural": NeuralControl,
    "polynomials": PolynomialBasis,
    "rotor filters": RotorFilters,
    "site network": SiteNetwork,
    "whitening": Whitening,
}
_NAMES = {cls: name for name, cls in _KINDS.items()}
# The fields that may hold a user's code. Only its arrays are stored.
_USERS = {(NeuralControl, "trial"), (Guided, "integrand")}


class Mismatch(Exception):
    """The file is sound, but this cvjax or the user's code does not go with it."""


def can_hold(control: Any) -> bool:
    """Whether a file can hold this control. Others change between releases, and refit quickly."""
    is_polynomial = type(control) is LinearControl and type(control.basis) is PolynomialBasis
    return is_polynomial or type(control) in (NeuralControl, LatticeControl)


def write(path: str | os.PathLike[str], root: PyTree) -> None:
    encoder = _Encoder()
    settings = json.dumps({"format": "cvjax", "version": VERSION, "root": encoder.node(root)})
    with _replacing(Path(path).resolve()) as file:
        np.savez(file, settings=np.array(settings), **encoder.arrays)


def read(
    path: str | os.PathLike[str], given: dict[str, Any], build: Callable[..., Result]
) -> Result:
    """Decode a file, and return `build(*root)`.

    `given` has the user's `trial` and `integrand`, each of which may be None.
    """
    with open(path, "rb") as file:
        try:
            return build(*_decoded(dict(np.lib.npyio.NpzFile(file, allow_pickle=False)), given))
        except Mismatch as error:
            raise ValueError(f"{path} {error}") from None
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or is not a file from `ControlVariate.save` ({error!r:.80}). "
                "For one from `eqx.tree_serialise_leaves`, use `eqx.tree_deserialise_leaves`."
            ) from error


def _decoded(arrays: dict[str, np.ndarray], given: dict[str, Any]) -> PyTree:
    settings, decoder = json.loads(arrays.pop("settings").item()), _Decoder(arrays, dict(given))
    if settings["format"] != "cvjax":
        raise ValueError("It has another format.")
    if (version := settings["version"]) != VERSION:
        raise Mismatch(f"has version {version}, and this cvjax reads {VERSION}. Upgrade cvjax.")
    root = decoder.node(settings["root"])
    for name in (name for name, x in decoder.given.items() if x is not None):
        raise Mismatch(f"was not saved with your own `{name}`, so leave that out.")
    return root


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}.cvjax")
    try:
        with open(partial, "xb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


class _Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}

    def node(self, x: Any) -> Any:
        if eqx.is_array(x):
            return self._array(x)
        if x is None or isinstance(x, bool | int | float | str):
            return x
        if isinstance(x, Layout):
            shapes = x.structure.unflatten(np.zeros((0, *shape), bool) for shape in x.shapes)
            return {"kind": "layout", "shapes": self.tree(shapes), "labels": x.labels}
        if isinstance(x, Perceptron):
            # Equinox may change the fields of its own classes.
            layers = [[layer.weight, layer.bias] for layer in x.mlp.layers]
            return {"kind": "perceptron", "layers": self.node(layers)}
        if type(x) in _NAMES:
            fields = {f.name: self._field(x, f.name) for f in dataclasses.fields(x)}
            return {"kind": _NAMES[type(x)], "fields": fields}
        return self._container(x, self.node)

    def tree(self, x: PyTree) -> Any:
        """A pytree of arrays, whatever its classes."""
        return self.node(x) if x is None or eqx.is_array(x) else self._container(x, self.tree)

    def _field(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name)
        if (type(owner), name) not in _USERS or type(value) in (Perceptron, Guided):
            return self.node(value)
        leaves = jax.tree.leaves(eqx.filter(value, eqx.is_array))
        return {"kind": "given", "name": name, "arrays": self.node(leaves)}

    def _container(self, x: Any, each: Any) -> Any:
        """Encode a container. Of a user's class, only the names and order of its parts are kept."""
        children = jax.tree.leaves_with_path(x, is_leaf=lambda node: node is not x)
        if not all(path for path, _ in children):
            raise TypeError(f"A file holds only arrays and plain settings, and not {x!r:.60}.")
        paths, parts = [path[0] for path, _ in children], [each(part) for _, part in children]
        if isinstance(x, dict):
            keys = [self.node(getattr(path, "key", None)) for path in paths]
            ordered = isinstance(x, collections.OrderedDict)
            return {"kind": "ordered" if ordered else "dict", "keys": keys, "parts": parts}
        if type(x) in (list, tuple):
            return {"kind": type(x).__name__, "parts": parts}
        names = [jax.tree_util.keystr((path,), simple=True) for path in paths]
        return {"kind": "record", "keys": names, "parts": parts}

    def _array(self, x: Any) -> Any:
        if is_key := jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            x = jax.random.key_data(x)
        name = str(len(self.arrays))
        self.arrays[name] = np.asarray(x)
        # NumPy would forget a type such as bfloat16.
        return {"kind": "key" if is_key else "array", "name": name, "type": str(x.dtype)}


class _Decoder:
    def __init__(self, arrays: dict[str, np.ndarray], given: dict[str, Any]) -> None:
        self.arrays, self.given = arrays, given

    def node(self, x: Any) -> Any:
        if not isinstance(x, dict):
            return x
        kind, parts = x["kind"], [self.node(part) for part in x.get("parts", ())]
        keys = [self.node(key) for key in x.get("keys", ())]
        match kind:
            case "array" | "key":
                array = jnp.asarray(self.arrays[x["name"]].view(jnp.dtype(x["type"])))
                return jax.random.wrap_key_data(array) if kind == "key" else array
            case "list" | "tuple":
                return parts if kind == "list" else tuple(parts)
            case "dict" | "ordered":
                return (dict if kind == "dict" else collections.OrderedDict)(zip(keys, parts))
            case "record":
                return _record(keys, parts)
            case "layout":
                layout = Layout.of(self.node(x["shapes"]), 1)
                return dataclasses.replace(layout, labels=tuple(x["labels"]))
            case "perceptron":
                return _perceptron(self.node(x["layers"]))
            case "given":
                return self._given(x["name"], self.node(x["arrays"]))
        # Bypass the constructor, whose arguments are not the fields.
        made = object.__new__(_KINDS[kind])
        for field in dataclasses.fields(made):
            object.__setattr__(made, field.name, self.node(x["fields"][field.name]))
        if kind in ("whitening", "filters") and any(map(is_narrowed, self.arrays.values())):
            _require_digits(made.mean if kind == "whitening" else made.centre, made.spread)
        return made

    def _given(self, name: str, arrays: list[Any]) -> Any:
        if (given := self.given.pop(name)) is None:
            raise Mismatch(f"was saved with your own `{name}`. Pass one like it, as `{name}=...`.")
        own, rest = eqx.partition(given, _has_shape)
        ours, theirs = ([x.shape for x in jax.tree.leaves(tree)] for tree in (arrays, own))
        if ours != theirs:
            raise Mismatch(f"has a `{name}` with the arrays {ours}, but yours has {theirs}.")
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(own), arrays), rest)


def _has_shape(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _record(names: list[str], parts: list[Any]) -> Any:
    """A stand-in for a user's class: a named tuple, or a dictionary if the names forbid that."""
    try:
        return _named_tuple(tuple(names))(*parts)
    except ValueError:
        return collections.OrderedDict(zip(names, parts))


@functools.cache
def _named_tuple(names: tuple[str, ...]) -> Any:
    """The same class each time, since JAX compares structures by their classes."""
    return collections.namedtuple("Record", names)  # pyright: ignore


def _require_digits(centre: Any, spread: Any) -> None:
    """Refuse a fit too far from zero for float32: fitting in float64 took no origin out."""
    if np.any((abs(centre) > FAR * spread) & (spread > 0)):
        raise Mismatch(
            "was fitted in float64, to draws that lie too far from zero for float32. Turn on "
            "`jax_enable_x64` before you load it."
        )


def _perceptron(layers: list[list[Any]]) -> Perceptron:
    (width, inputs), outputs = layers[0][0].shape, len(layers[-1][0])
    like = Perceptron(inputs, outputs, width, layers[0][0].dtype, jax.random.key(0))

    def arrays(network: Perceptron) -> list[Any]:
        return [x for layer in network.mlp.layers for x in (layer.weight, layer.bias)]

    return eqx.tree_at(arrays, like, jax.tree.leaves(layers))
