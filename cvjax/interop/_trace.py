"""ArviZ's `InferenceData` or `DataTree`, as arrays with the leading axes (chain, draw)."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cvjax._inputs.chains import padding_weights
from cvjax._inputs.layout import labels_of
from cvjax._inputs.model import Model
from cvjax._runtime.alarms import SampleWarning, listed, warn
from cvjax._runtime.extras import import_extra
from cvjax.interop._axes import aligned, at_draws_of, by_chain, in_model_order
from cvjax.interop._complex import with_real_leaves
from cvjax.interop._recorded import spaced
from cvjax.interop._run import Run

STORE = (
    "Pass the PyMC model too, or the NumPyro one, as in `cvjax.summary(trace, model)`. Or store "
    'the gradients: in PyMC 6, `pm.sample(nuts={"store_gradient": True}, idata_kwargs='
    '{"include_transformed": True})`; with nutpie, `nutpie.sample(compiled, store_gradient=True, '
    "store_unconstrained=True)`."
)


class Trace:
    """A trace, or its posterior alone, with the variables laid out as the user passed them.

    An interrupted run has NaN after each chain's end. The chain's last draw replaces those NaNs.

    Attributes:
        variables: The posterior's numeric variables, by name.
        chains: The labels of the chains that have draws.
        rows: A few draws that every chain has, at which to compare a model with the trace.
    """

    def __init__(self, tree: Any) -> None:
        alone = hasattr(tree, "coords") and "posterior" not in getattr(tree, "children", ())
        self.tree = {"posterior": tree} if alone else tree
        self.is_whole = not alone
        self._posterior = {
            str(name): by_chain(variable).compute()
            for name, variable in self.group("posterior").items()
            if variable.dtype.kind in "fiubc"
        }
        if not self._posterior:
            raise ValueError(f"The trace has no `posterior` group, or an empty one. {STORE}")
        self._first = next(iter(self._posterior.values()))
        stored = {name: variable.values for name, variable in self._posterior.items()}
        self._lengths = _lengths(list(stored.values()), self._first["chain"].values)
        self.variables = {name: self._filled(x) for name, x in stored.items()}
        self.chains = self._first["chain"].values[np.flatnonzero(self._lengths)]
        self.rows = spaced(min(filter(None, self._lengths)), 32)

    def group(self, name: str) -> Any:
        """The named group as a `Dataset`, or an empty dictionary if the trace lacks it."""
        try:
            group = self.tree[name]
        except (KeyError, TypeError):
            return {}
        return group.to_dataset() if hasattr(type(group), "to_dataset") else group

    def in_model_order(self, dims: Mapping[str, Any], coords: Mapping[str, Any]) -> dict[str, Any]:
        """The `variables`, reordered to match the model's axis names `dims` and labels `coords`."""
        return {
            name: self._filled(in_model_order(x, dims.get(name, ()), coords).values)
            for name, x in self._posterior.items()
        }

    def at_own_draws(self, variable: Any) -> np.ndarray:
        """Another variable of the same run, laid out like the `variables`."""
        return self._filled(aligned(self._first, variable).values)

    def statistic(self, name: str) -> Any:
        """One of `sample_stats` at the posterior's draws, or None."""
        if name not in (statistics := self.group("sample_stats")):
            return None
        if (variable := at_draws_of(by_chain(statistics[name]), self._first)) is None:
            raise ValueError(
                "`posterior` has other chains or draws than `sample_stats`. Select from both "
                "groups alike."
            )
        return self._filled(variable.values)

    def log_likelihood(self, names: list[str]) -> dict[str, np.ndarray]:
        """The recorded pointwise log-likelihoods of the sites `names`, at the draws in `rows`.

        Only their sums are compared, so the order of the observations does not matter.
        """
        group, found = self.group("log_likelihood"), {}
        for name in names:
            if name in group and group[name].size and "draw" in (*group[name].dims, *group.coords):
                found[name] = at_draws_of(by_chain(group[name]), self._first)
        places = {"chain": np.flatnonzero(self._lengths), "draw": self.rows}
        return {name: x.isel(places).values for name, x in found.items() if x is not None}

    def run(self, model: Model, draws: Any, score: Any = None) -> Run:
        """A `Run` of the trace's variables and divergences, with these unconstrained draws."""
        shown = {name: x for name, x in self._posterior.items() if not name.endswith("__")}
        if (diverging := self.statistic("diverging")) is not None:
            # Each step of a compound sampler has its own flag.
            diverging = diverging.reshape(*diverging.shape[:2], -1).any(2)
        arguments = {"draws": draws, "chains": True, "diverging": diverging}
        if (weights := padding_weights(tuple(filter(None, self._lengths)))) is not None:
            arguments["log_weights"] = weights
        arguments |= {} if score is None else {"score": score}
        labels = {name: labels_of(x) for name, x in shown.items() if x.dtype.kind != "c"}
        posterior = with_real_leaves({name: self.variables[name] for name in shown})
        model = dataclasses.replace(model, align=functools.partial(aligned, self._first))
        return Run(posterior, labels, model=model, **arguments)

    def _filled(self, array: np.ndarray) -> np.ndarray:
        lengths = np.array(self._lengths)
        if (lengths == array.shape[1]).all():
            return array
        chains = np.flatnonzero(lengths)[:, None]
        return array[chains, np.minimum(np.arange(lengths.max()), lengths[chains] - 1)]


def _lengths(variables: list[np.ndarray], chains: np.ndarray) -> list[int]:
    """The length of each chain. Integers are padded with zeros, so only floats show the end."""
    shape = variables[0].shape[:2]
    floats = [x.reshape(*shape, -1) for x in variables if x.dtype.kind == "f" and x.size]
    drawn = np.any([~np.isnan(x).all(2) for x in floats], 0) if floats else np.ones(shape, bool)
    lengths = (drawn * np.arange(1, shape[1] + 1)).max(1, initial=0).tolist()
    if not any(lengths):
        raise ValueError("The trace holds no draws after the warm-up.")
    if cut := [f"chain {i} ({x:,} draws)" for i, x in zip(chains, lengths) if x < shape[1]]:
        warn(
            f"The run was interrupted in {listed(cut)}. The draws made so far are used.",
            SampleWarning,
        )
    return lengths


@contextlib.contextmanager
def opened(trace: Any) -> Iterator[Trace]:
    """Yield a `Trace`, from a trace in memory or from a path."""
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


def changed_data(
    kept: Any, current: Mapping[str, Any], dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> list[str]:
    """The names whose values differ from those `kept` in a trace. Masked entries are skipped."""
    changed = []
    for name in (x for x in current if x in kept):
        old = in_model_order(kept[name], dims.get(name, ()), coords).values.ravel()
        new = np.ma.ravel(current[name])
        if old.size < new.size:
            raise ValueError(
                f"The trace has {old.size} entries of {name}, and the model has {new.size}. Either "
                "some of its labels were selected, or the data have changed since sampling. Pass "
                "the whole trace, and the model with the data that it had then."
            )
        numeric = {old.dtype.kind, new.dtype.kind} <= set("fiubc")
        if old.size > new.size or (numeric and not _close(old, new)):
            changed.append(name)
    return changed


def _close(old: np.ndarray, new: np.ma.MaskedArray) -> bool:
    """Whether the arrays agree to float32's precision, since either may have been stored so."""
    return bool((np.isclose(old, new.data, rtol=1e-6, atol=0, equal_nan=True) | new.mask).all())


def warn_of_unchecked_data() -> None:
    warn(
        "The trace holds neither the log-density of each draw nor all the data, so nothing shows "
        "that the model still has the data that it was sampled with. If not, the result is wrong. "
        "If you passed only some groups, pass the whole trace, which also shows any divergences.",
        SampleWarning,
    )
