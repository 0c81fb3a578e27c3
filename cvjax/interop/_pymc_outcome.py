"""The distribution function of a PyMC or bambi model's observed variable, for new data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._inputs.layout import Layout
from cvjax._inputs.outcome import Outcome
from cvjax._runtime.extras import import_extra
from cvjax.interop._pymc_graphs import at_each_draw, compiled, graph_within, law_of

# From new data to the draws of some of the model's deterministic variables there, by name.
Predictor = Callable[[dict[str, Any]], dict[str, np.ndarray]]


def site_outcome(
    model: Any, points: dict[str, Any], predictor: Predictor | None, site: str, data: dict[str, Any]
) -> Outcome:
    """The `Outcome` of `site` at the unconstrained draws `points`. The model is not changed."""
    if site not in (observed := [rv.name for rv in model.observed_RVs]):
        raise ValueError(f"`cdf` is {site!r}, but the observed variables are {observed}.")
    rv = model[site]
    # Compute the law's parameters once for all draws. A search then only evaluates the formula.
    parameters, function = _formula(model, rv)
    values = (
        _predicted(model, parameters, points, predictor(data))
        if predictor and data
        else _with_data(model, parameters, points, data)
    )
    axes = next(iter(points.values())).shape[:2]
    # With no new data, there is an outcome for each observation, even if their laws are the same.
    shape = np.broadcast_shapes(*(x.shape[2:] for x in values), () if data else _shape(model, rv))
    layout, whole = Layout.of(np.broadcast_to(0.0, shape), 0), rv.dtype.startswith(("int", "uint"))
    count = math.prod(axes)
    # PyTensor does not broadcast at run time, so do it here, keeping each value's number of axes.
    values = [
        np.broadcast_to(x.reshape(count, *x.shape[2:]), (count, *shape[len(shape) + 2 - x.ndim :]))
        for x in values
    ]

    def at(ys: np.ndarray) -> np.ndarray:
        ys = np.floor(ys).clip(-(2**62), 2**62) if whole else ys
        with np.errstate(all="ignore"):
            rows = [
                function(np.broadcast_to(y.reshape(shape), (count, *shape)), *values)[0] for y in ys
            ]
        return np.stack(rows, 1).reshape(*axes, *ys.shape)

    return Outcome(layout, at, at, np.float64)


def _formula(model: Any, rv: Any) -> tuple[list[Any], Callable[..., Any]]:
    """The law's parameters, and a compiled `cdf(y, *parameters)` that takes many draws at once."""
    pymc, pt, graph = (
        import_extra(x, "pymc") for x in ("pymc", "pytensor.tensor", "pytensor.graph")
    )
    unknown = ValueError(
        f"cvjax cannot take a distribution function from the law of {rv.name!r}. Pass a function "
        "`cdf(y, draw)`."
    )
    # Refuse vector parameters, as in a categorical law, and unstated ranks, as in a truncated law.
    if any(getattr(rv.owner.op, "ndims_params", None) or [1]) or rv.owner.op.ndim_supp:
        raise unknown
    y = pt.tensor(dtype=rv.dtype, shape=(None,) * rv.ndim)
    # `rv` has the size of the old observations, so give it the size of y.
    rv = pymc.distributions.shape_utils.change_dist_size(rv, tuple(y.shape))
    parameters = list(dict.fromkeys(rv.owner.op.dist_params(rv.owner)))
    # A mixture's parameters are laws themselves.
    if any(law_of(x) and x not in model.basic_RVs for x in graph_within(model, parameters)):
        raise unknown
    try:
        chance = pt.exp(pymc.logcdf(rv, y, warn_rvs=False))
    except NotImplementedError:
        raise unknown from None
    many = {x: pt.tensor(dtype=x.dtype, shape=(None,) * (1 + x.ndim)) for x in (y, *parameters)}
    return parameters, compiled(list(many.values()), [graph.vectorize_graph(chance, many)])


def _shape(model: Any, rv: Any) -> tuple[int, ...]:
    extract = import_extra("pymc.pytensorf", "pymc").extract_obs_data
    return np.shape(extract(model.rvs_to_values[rv]))


def _with_data(
    model: Any, parameters: list[Any], points: dict[str, Any], data: dict[str, Any]
) -> list[np.ndarray]:
    """The parameters at each draw, with new values for some `pymc.Data`."""
    pt, graph = (import_extra(x, "pymc") for x in ("pytensor.tensor", "pytensor.graph"))
    known = [x.name for x in model.data_vars]
    if unknown := sorted(data.keys() - set(known)):
        raise ValueError(f"`{unknown[0]}` is not a `pymc.Data` of the model, which has {known}.")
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
    graphs = model.replace_rvs_by_values([*parameters, *map(model.__getitem__, predicted)])
    inputs = [pt.tensor(shape=(None,) * (x.ndim - 2)) for x in predicted.values()]
    new = dict(zip(graphs[len(parameters) :], inputs))
    outputs = graph.clone_replace(graphs[: len(parameters)], new, rebuild_strict=False)
    if any(np.size(getattr(x, "data", 0)) > 1 for x in graph.ancestors(outputs)):
        raise ValueError(
            "This family's law holds data of its own, such as the number of trials, and cvjax "
            "cannot replace them with new data. Pass a function `cdf(y, draw)`."
        )
    function = compiled([*model.value_vars, *inputs], outputs)
    return at_each_draw(function, points | predicted, "Predictions")
