"""The distribution function of a PyMC or bambi model's observed variable, for new data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._inputs.layout import Layout
from cvjax._inputs.outcome import Outcome
from cvjax._runtime.extras import import_extra
from cvjax.interop._pymc_graphs import at_each_draw, compiled, graph_within

# From new data to the draws of some of the model's deterministic variables there, by name.
Predictor = Callable[[dict[str, Any]], dict[str, np.ndarray]]


def site_outcome(
    model: Any, points: dict[str, Any], predictor: Predictor | None, site: str, data: dict[str, Any]
) -> Outcome:
    """`points` are the sampler's own values. The model itself is left as it is."""
    pymc, pt = (import_extra(x, "pymc") for x in ("pymc", "pytensor.tensor"))
    if site not in (observed := [rv.name for rv in model.observed_RVs]):
        raise ValueError(f"`cdf` is {site!r}, but the observed variables are {observed}.")
    rv = model[site]
    # The draws give the law's parameters once. Each step of a search then needs only its formula.
    if not hasattr(rv.owner.op, "dist_params") or rv.owner.op.ndim_supp:
        raise _no_cdf(site)
    parameters = list(rv.owner.op.dist_params(rv.owner))
    values = (
        _predicted(model, parameters, points, predictor(data))
        if predictor and data
        else _with_data(model, parameters, points, data)
    )
    axes = next(iter(points.values())).shape[:2]
    shape = np.broadcast_shapes(*(x.shape[2:] for x in values), *[_shape(model, rv)] * (not data))
    layout, whole = Layout.of(np.broadcast_to(0.0, shape), 0), rv.dtype.startswith(("int", "uint"))
    values = [np.broadcast_to(_aligned(x, shape), (*axes, *shape)).ravel() for x in values]

    y, inputs = pt.vector(dtype=rv.dtype), [pt.vector(dtype=x.dtype) for x in parameters]
    try:
        function = compiled([y, *inputs], [pt.exp(pymc.logcdf(rv.owner.op(*inputs), y))])
    except (NotImplementedError, TypeError, ValueError) as error:
        raise _no_cdf(site) from error

    def at(ys: np.ndarray) -> np.ndarray:
        ys = np.floor(ys).clip(-(2**62), 2**62) if whole else ys
        with np.errstate(all="ignore"):
            rows = [function(np.tile(x, np.prod(axes)), *values)[0].reshape(*axes, -1) for x in ys]
        return np.stack(rows, 2)

    return Outcome(layout, at, at, np.float64)


def _no_cdf(site: str) -> ValueError:
    return ValueError(
        f"cvjax cannot take a distribution function from the law of {site!r}. Pass a function "
        "`cdf(y, draw)`."
    )


def _shape(model: Any, rv: Any) -> tuple[int, ...]:
    extract = import_extra("pymc.pytensorf", "pymc").extract_obs_data
    return np.shape(extract(model.rvs_to_values[rv]))


def _aligned(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.expand_dims(values, tuple(range(2, 4 + len(shape) - values.ndim)))


def _with_data(
    model: Any, parameters: list[Any], points: dict[str, Any], data: dict[str, Any]
) -> list[np.ndarray]:
    """The parameters at each draw, with new values for some `pymc.Data`."""
    pt, graph = (import_extra(x, "pymc") for x in ("pytensor.tensor", "pytensor.graph"))
    known = [x.name for x in model.data_vars]
    if unknown := sorted(data.keys() - set(known)):
        raise ValueError(f"`{unknown[0]}` is no `pymc.Data` of the model. Those are {known}.")
    new = {}
    for name, value in data.items():
        old, value = model[name], np.asarray(value)
        if (
            value.ndim != old.ndim
            or (value.astype(old.dtype) != value.astype(float)).any()
            and (not old.dtype.startswith("float"))
        ):
            raise ValueError(f"`{name}` must have {old.ndim} axes and fit the type {old.dtype}.")
        new[old] = pt.constant(value.astype(old.dtype))
    outputs = graph.clone_replace(
        model.replace_rvs_by_values(parameters), new, rebuild_strict=False
    )
    return at_each_draw(compiled(model.value_vars, outputs), points, "Predictions")


def _predicted(
    model: Any, parameters: list[Any], points: dict[str, Any], predicted: dict[str, np.ndarray]
) -> list[np.ndarray]:
    """The parameters at each draw, from bambi's own predictions of its linear models."""
    pt, graph = (import_extra(x, "pymc") for x in ("pytensor.tensor", "pytensor.graph"))
    new = {
        model[name]: pt.tensor(name, shape=(None,) * (x.ndim - 2)) for name, x in predicted.items()
    }
    outputs = graph.clone_replace(parameters, new, rebuild_strict=False)
    if any(np.size(getattr(x, "data", 0)) > 1 for x in graph_within(model, outputs)):
        raise ValueError(
            "This family's law holds data of its own, such as the number of trials, and cvjax "
            "cannot renew those. Pass a function `cdf(y, draw)`."
        )
    function = compiled([*model.value_vars, *new.values()], model.replace_rvs_by_values(outputs))
    return at_each_draw(function, points | predicted, "Predictions")
