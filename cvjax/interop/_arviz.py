"""ArviZ's `InferenceData` or `DataTree`, as nutpie writes them."""

import os
from typing import Any

from cvjax._runtime.extras import import_extra
from cvjax.interop._run import Run

_STORE = (
    "Sample with `nutpie.sample(nutpie.compile_pymc_model(model), store_gradient=True, "
    "store_unconstrained=True)`."
)


def from_arviz(trace: Any) -> Run:
    """A PyMC run through nutpie that stored its gradients, or the path of its netCDF file.

    Transformed variables, whose names end in two underscores, are left out of `posterior`.
    """
    if isinstance(trace, str | os.PathLike):
        return _from_file(os.path.expanduser(trace))
    statistics = _group(trace, "sample_stats")
    names = "unconstrained_draw", "gradient"
    if missing := [name for name in names if name not in statistics.data_vars]:
        raise ValueError(f"`sample_stats` has no {' or '.join(missing)}. {_STORE}")
    draws, scores = (_by_chain(statistics[name]) for name in names)
    if not draws.size or not scores.size or draws.isnull().all() or scores.isnull().all():
        raise ValueError(
            f"The gradients or unconstrained draws in `sample_stats` are empty. {_STORE}"
        )
    variables = {
        str(name): _by_chain(variable)
        for name, variable in _group(trace, "posterior").data_vars.items()
        if not str(name).endswith("__") and variable.dtype.kind in "fiub"
    }
    for name, variable in variables.items():
        if not all(variable[axis].equals(draws[axis]) for axis in ("chain", "draw")):
            raise ValueError(
                f"`{name}` in `posterior` has other chains or draws than `sample_stats`. Select "
                "from both groups alike."
            )
    return Run(
        {name: variable.values for name, variable in variables.items()},
        {name: [v[axis].values.tolist() for axis in v.dims[2:]] for name, v in variables.items()},
        draws=draws.values,
        score=scores.values,
        chains=True,
    )


def _from_file(path: str) -> Run:
    xarray = import_extra("xarray", "arviz")
    import_extra("h5netcdf", "arviz")
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {path!r}.")
    try:
        tree = xarray.open_datatree(path, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise ValueError(f"{path!r} is not a netCDF file as ArviZ writes them: {error}") from error
    with tree:
        return from_arviz(tree)


def _group(trace: Any, name: str) -> Any:
    try:
        return trace[name]
    except (KeyError, TypeError) as error:
        raise ValueError(f"The trace has no `{name}` group. {_STORE}") from error


def _by_chain(variable: Any) -> Any:
    if not {"chain", "draw"} <= set(variable.dims):
        raise ValueError(f"`{variable.name}` must have the dimensions chain and draw.")
    return variable.transpose("chain", "draw", ...)
