"""ArviZ's `InferenceData` or `DataTree`, as PyMC and nutpie write them."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from cvjax._runtime.extras import import_extra
from cvjax.interop._run import Run, labels_of

_GRADIENTS = "unconstrained_draw", "gradient"
_STORE = (
    "Pass the PyMC model too, as in `cvjax.summary(trace, model)`. Or store the gradients: in PyMC "
    "6, "
    '`pm.sample(nuts={"store_gradient": True}, idata_kwargs={"include_transformed": True})`; with '
    "nutpie, `nutpie.sample(compiled, store_gradient=True, store_unconstrained=True)`."
)


def from_arviz(trace: Any) -> Run:
    """A run through nutpie that stored its gradients, or the path of its netCDF file or Zarr store.

    Transformed variables, whose names end in two underscores, are left out of `posterior`.
    """
    with opened(trace) as trace:
        statistics = group(trace, "sample_stats")
        if missing := [name for name in _GRADIENTS if name not in statistics.data_vars]:
            raise ValueError(f"`sample_stats` has no {' or '.join(missing)}. {_STORE}")
        if not has_gradients(trace):
            raise ValueError(
                f"The gradients or unconstrained draws in `sample_stats` are empty. {_STORE}"
            )
        draws, scores = (by_chain(statistics[name]) for name in _GRADIENTS)
        for name, variable in _variables(trace).items():
            if not all(variable[axis].equals(draws[axis]) for axis in ("chain", "draw")):
                raise ValueError(
                    f"`{name}` in `posterior` has other chains or draws than `sample_stats`. "
                    "Select from both groups alike."
                )
        return run_of(trace, draws.values, scores.values)


def has_gradients(trace: Any) -> bool:
    stored = statistics_of(trace)
    return all(n in stored and stored[n].size and not stored[n].isnull().all() for n in _GRADIENTS)


def statistics_of(trace: Any) -> Any:
    try:
        return trace["sample_stats"].data_vars
    except KeyError:
        return {}


def run_of(trace: Any, draws: Any, scores: Any) -> Run:
    """The trace's variables and divergences, with the sampler's own draws and scores."""
    variables, diverging = _variables(trace), statistics_of(trace).get("diverging")
    if diverging is not None:
        # Each step of a compound sampler has its own flag.
        kept = by_chain(diverging).sel(
            {axis: group(trace, "posterior")[axis] for axis in ("chain", "draw")}
        )
        diverging = kept.values.reshape(*kept.shape[:2], -1).any(2)
    return Run(
        {name: variable.values for name, variable in variables.items()},
        {name: labels_of(variable) for name, variable in variables.items()},
        draws=draws,
        score=scores,
        chains=True,
        diverging=diverging,
    )


def _variables(trace: Any) -> dict[str, Any]:
    return {
        str(name): by_chain(variable)
        for name, variable in group(trace, "posterior").data_vars.items()
        if not str(name).endswith("__") and variable.dtype.kind in "fiub"
    }


@contextlib.contextmanager
def opened(trace: Any) -> Iterator[Any]:
    """The trace itself, or the one at a path."""
    if not isinstance(trace, str | os.PathLike):
        yield trace
        return
    path, xarray = os.path.expanduser(trace), import_extra("xarray", "arviz")
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {path!r}.")
    engine, kind = ("zarr", "Zarr store") if os.path.isdir(path) else ("h5netcdf", "netCDF file")
    import_extra(engine, "zarr" if engine == "zarr" else "arviz")
    try:
        tree = xarray.open_datatree(path, engine=engine)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path!r} is not a {kind} as ArviZ writes them: {error}") from error
    with tree:
        yield tree


def group(trace: Any, name: str) -> Any:
    try:
        return trace[name]
    except (KeyError, TypeError) as error:
        raise ValueError(f"The trace has no `{name}` group. {_STORE}") from error


def by_chain(variable: Any) -> Any:
    if not {"chain", "draw"} <= set(variable.dims):
        raise ValueError(f"`{variable.name}` must have the dimensions chain and draw.")
    return variable.transpose("chain", "draw", ...)
