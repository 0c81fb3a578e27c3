"""ArviZ's `InferenceData` or `DataTree`, as arrays with the leading axes (chain, draw)."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvjax._inputs.chains import padding_weights
from cvjax._inputs.layout import labels_of
from cvjax._inputs.model import Model
from cvjax._runtime.alarms import SampleWarning, listed, warn
from cvjax._runtime.extras import import_extra
from cvjax.interop._recorded import spaced
from cvjax.interop._run import Run

STORE = (
    "Pass the PyMC model too, or the NumPyro one, as in `cvjax.summary(trace, model)`. Or store "
    'the gradients: in PyMC 6, `pm.sample(nuts={"store_gradient": True}, idata_kwargs='
    '{"include_transformed": True})`; with nutpie, `nutpie.sample(compiled, store_gradient=True, '
    "store_unconstrained=True)`."
)
_AXES = "chain", "draw"


class Trace:
    """A run that was interrupted has NaN after each chain's end. Its last draw stands in for those.

    Attributes:
        variables: All the numbers in the posterior, by name.
        rows: A few draws that every chain has, at which to compare a model with the trace.
    """

    def __init__(self, tree: Any) -> None:
        self._tree = tree
        self._posterior = {
            str(name): _by_chain(variable)
            for name, variable in self.group("posterior").items()
            if variable.dtype.kind in "fiub"
        }
        if not self._posterior:
            raise ValueError(f"The trace has no `posterior` group, or an empty one. {STORE}")
        stored = {name: variable.values for name, variable in self._posterior.items()}
        self._lengths = _lengths(list(stored.values()))
        self.variables = {name: self._filled(x) for name, x in stored.items()}
        self.rows = spaced(min(filter(None, self._lengths)), 32)

    def group(self, name: str) -> Any:
        """A `Dataset`, or else an empty dictionary."""
        try:
            group = self._tree[name]
        except (KeyError, TypeError):
            return {}
        return group.to_dataset() if hasattr(type(group), "to_dataset") else group

    def statistic(self, name: str, in_step: bool = False) -> Any:
        """One of `sample_stats` at the posterior's draws, or None. `in_step` allows no others."""
        if name not in (statistics := self.group("sample_stats")):
            return None
        variable, first = _by_chain(statistics[name]), next(iter(self._posterior.values()))
        if not all(variable[axis].equals(first[axis]) for axis in _AXES):
            with contextlib.suppress(KeyError, IndexError):
                if not in_step and variable.indexes.keys() >= set(_AXES):
                    return self._filled(variable.sel({x: first[x] for x in _AXES}).values)
            raise ValueError(
                "`posterior` has other chains or draws than `sample_stats`. Select from both "
                "groups alike."
            )
        return self._filled(variable.values)

    def log_likelihood(self, names: list[str]) -> dict[str, np.ndarray]:
        """Those of the pointwise terms that the trace recorded for its own draws, at `rows`."""
        group, first = self.group("log_likelihood"), next(iter(self._posterior.values()))
        places, found = {"chain": np.flatnonzero(self._lengths), "draw": self.rows}, {}
        for name in (x for x in names if x in group and set(_AXES) <= set(group[x].dims)):
            variable = _by_chain(group[name])
            if all(variable[axis].equals(first[axis]) for axis in _AXES):
                found[name] = variable.isel(places).values
            elif all(
                axis in x.indexes and x.indexes[axis].is_unique
                for x in (variable, first)
                for axis in _AXES
            ):
                with contextlib.suppress(KeyError):
                    found[name] = variable.sel({x: first[x][places[x]] for x in _AXES}).values
        return {name: x for name, x in found.items() if x.size}

    def run(self, model: Model, draws: Any, score: Any = None) -> Run:
        """The trace's variables and divergences, with the sampler's own draws and their scores."""
        shown = {name: x for name, x in self._posterior.items() if not name.endswith("__")}
        if (diverging := self.statistic("diverging")) is not None:
            # Each step of a compound sampler has its own flag.
            diverging = diverging.reshape(*diverging.shape[:2], -1).any(2)
        arguments = {"draws": draws, "chains": True, "diverging": diverging}
        if (weights := padding_weights(tuple(filter(None, self._lengths)))) is not None:
            arguments["log_weights"] = weights
        arguments |= {} if score is None else {"score": score}
        labels = {name: labels_of(variable) for name, variable in shown.items()}
        posterior = {name: self.variables[name] for name in shown}
        return Run(posterior, labels, model=model, **arguments)

    def _filled(self, array: np.ndarray) -> np.ndarray:
        lengths = np.array(self._lengths)
        if (lengths == array.shape[1]).all():
            return array
        chains = np.flatnonzero(lengths)[:, None]
        return array[chains, np.minimum(np.arange(lengths.max()), lengths[chains] - 1)]


def _lengths(variables: list[np.ndarray]) -> list[int]:
    """Whole numbers are padded with zeros, so only floats show where a chain ends."""
    shape = variables[0].shape[:2]
    floats = [x.reshape(*shape, -1) for x in variables if x.dtype.kind == "f" and x.size]
    drawn = np.any([~np.isnan(x).all(2) for x in floats], 0) if floats else np.ones(shape, bool)
    lengths = (drawn * np.arange(1, shape[1] + 1)).max(1, initial=0).tolist()
    if not any(lengths):
        raise ValueError("The trace holds no draws after the warm-up.")
    if cut := [f"chain {i} ({x:,} draws)" for i, x in enumerate(lengths) if x < shape[1]]:
        warn(f"The run was interrupted in {listed(cut)}. Those draws are used.", SampleWarning)
    return lengths


@contextlib.contextmanager
def opened(trace: Any) -> Iterator[Trace]:
    """The trace itself, or the one at a path."""
    if not isinstance(trace, str | os.PathLike):
        yield trace if isinstance(trace, Trace) else Trace(trace)
        return
    path, xarray = os.path.expanduser(trace), import_extra("xarray", "arviz")
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {path!r}.")
    engine, kind = ("zarr", "Zarr store") if os.path.isdir(path) else ("h5netcdf", "netCDF file")
    import_extra(engine, "zarr" if engine == "zarr" else "arviz")
    # The stores that nutpie writes have no consolidated index.
    options = {"consolidated": False} if engine == "zarr" else {}
    try:
        tree = xarray.open_datatree(path, engine=engine, **options)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path!r} is not a {kind} as ArviZ writes them: {error}") from error
    with tree:
        yield Trace(tree)


def _by_chain(variable: Any) -> Any:
    if not set(_AXES) <= set(variable.dims):
        raise ValueError(f"`{variable.name}` must have the dimensions chain and draw.")
    return variable.transpose(*_AXES, ...)


def changed_data(trace: Trace, group: str, current: dict[str, Any]) -> list[str] | None:
    """The names whose values differ from those that the trace kept, or None if it lacks some."""
    kept = trace.group(group)

    def same(old: np.ndarray, new: np.ndarray) -> bool:
        if old.size != new.size:
            return False
        if not {old.dtype.kind, new.dtype.kind} <= set("fiub"):
            return True
        return np.allclose(old.ravel(), new.ravel(), rtol=1e-6, atol=0, equal_nan=True)

    shared = [name for name in current if name in kept]
    changed = [name for name in shared if not same(kept[name].values, np.asarray(current[name]))]
    return changed if changed or len(shared) == len(current) else None


def warn_of_unchecked_data() -> None:
    warn(
        "The trace holds neither the log-density of each draw nor all the data, so nothing shows "
        "that the model still has the data that it was sampled with. If not, the result is wrong.",
        SampleWarning,
    )
