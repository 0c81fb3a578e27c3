"""A plain `pm.sample()`, with scores from the model's own compiled gradient.

PyMC can also convert a model to JAX, but that switches 64-bit mode on for the whole process.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._inputs.layout import Layout, NamedDraws
from cvjax._inputs.model import Model
from cvjax._runtime.extras import import_extra
from cvjax.interop._axes import WHOLE, require_shapes
from cvjax.interop._bambi import as_sampled, is_bambi, predicted
from cvjax.interop._conditional import probe_given
from cvjax.interop._constraints import digits_are_lost, flaws_of, nudged, periods_of
from cvjax.interop._pymc_constants import unnormalised
from cvjax.interop._pymc_data import data_are_same, logs_are_same, require_same_likelihoods
from cvjax.interop._pymc_graphs import at_each_draw, compiled
from cvjax.interop._pymc_outcome import site_outcome
from cvjax.interop._pymc_terms import log_terms
from cvjax.interop._run import Run
from cvjax.interop._trace import Trace, opened, warn_of_unchecked_data


def from_pymc(trace: Any, model: Any = None) -> Run:
    """Read the result of `pm.sample()`, or its file, as a `Run`.

    `model` is the PyMC or bambi model that was sampled. Inside `with model:`, leave it out. The
    controls use the continuous variables, and discrete variables are held at their drawn values.

    Returns:
        A `Run`, which `cvjax.summary`, `cvjax.estimate` and the others take in place of draws.

    Example:
        ```py
        run = cvjax.interop.from_pymc(trace, model)
        ```
    """
    pymc = import_extra("pymc", "pymc")
    outer = model_in_context() if model is None else model
    model = getattr(outer.backend, "model", None) if is_bambi(outer) else outer
    if not isinstance(model, pymc.Model):
        raise TypeError(f"`model` must be the PyMC model that was sampled, not {outer!r}.")
    if not (continuous := model.continuous_value_vars):
        raise ValueError("`model` has no continuous variable, so it has no gradient.")
    with opened(trace) as trace:
        all_kept = data_are_same(trace, model)
        points, lost = _unconstrained(model, _as_sampled(trace, model, outer))
        function = _density_and_gradient(model)
        logs, scores = at_each_draw(function, points, "Scores")
        if not (lost or logs_are_same(trace, logs)):
            require_same_likelihoods(trace, model, points)
            if not all_kept:
                warn_of_unchecked_data()
        names = {value.name: model.values_to_rvs[value].name for value in continuous}
        transforms = model.rvs_to_transforms.items()
        angles = [rv.name for rv, how in transforms if getattr(how, "name", "") == "circular"]
        labels = {name: Layout.of(points[value], 2).names(name) for value, name in names.items()}
        draws = np.concatenate([points[value].reshape(*logs.shape, -1) for value in names], 2)
        columns = tuple(itertools.chain(*labels.values()))
        periods = periods_of([name in angles for name, each in labels.items() for _ in each])
        held = {name: x for name, x in points.items() if name not in names}
        conditional = functools.partial(_conditional, function, points, list(names))
        flaws = probe_given(
            conditional, held, (draws, logs, scores), list(columns), flaws_of(lost), periods
        )
        whole = len(continuous) == len(points) and not (lost or angles)
        predictor = functools.partial(predicted, outer, trace) if is_bambi(outer) else None
        found = Model(
            oracle=functools.partial(conditional, held={}) if whole else None,
            named_at=_named_at(model, points) if whole else None,
            periods=periods,
            circular=tuple(angles),
            flaws=flaws,
            unnormalised=unnormalised(model),
            log_terms=functools.partial(log_terms, model, points),
            outcome=functools.partial(site_outcome, model, points, predictor),
        )
        return trace.run(found, NamedDraws(draws, columns), scores)


def _as_sampled(trace: Trace, model: Any, outer: Any) -> dict[str, np.ndarray]:
    """The trace's variables as the PyMC `model` has them. `outer` is the model the user passed."""
    dims, shapes = dict(model.named_vars_to_dims), model.eval_rv_shapes()
    # A transformed variable may be stored with the dimensions of the original.
    dims |= {x.name: dims.get(model.values_to_rvs[x].name, ()) for x in model.value_vars}
    stored = trace.in_model_order(dims, model.coords)
    if is_bambi(outer):
        require_shapes(stored, {name.removesuffix("_offset"): x for name, x in shapes.items()})
        return as_sampled(outer, stored, functools.partial(_graph_at, model))
    if trace.group("posterior").attrs.get("modeling_interface") == "bambi":
        raise ValueError("bambi has rewritten this trace, so pass bambi's own `Model`.")
    require_shapes(stored, shapes)
    return stored


def _density_and_gradient(model: Any) -> Callable[..., Any]:
    tools, errors = (import_extra(x, "pymc") for x in ("pymc.pytensorf", "pytensor.gradient"))
    # PyMC's sampler makes these rewrites too. Without them, a stable density can overflow.
    density = tools.rewrite_pregrad(model.logp())
    try:
        gradient = tools.gradient(density, model.continuous_value_vars)
    except (NotImplementedError, errors.NullTypeGradError) as error:
        raise ValueError(
            "`model` has no gradient, and control variates need one. Give each custom `Op` a "
            "`grad`, or write that part with `pm.math`."
        ) from error
    return compiled(model.value_vars, [density, gradient])


def _graph_at(model: Any, graph: Any, values: dict[str, np.ndarray]) -> np.ndarray:
    variables = [rv for rv in model.free_RVs if rv.name in values]
    given = {rv.name: values[rv.name] for rv in variables}
    return at_each_draw(compiled(variables, [graph]), given, "Offsets")[0]


def _conditional(
    function: Callable[..., Any],
    points: dict[str, Any],
    names: list[str],
    flat: np.ndarray,
    held: dict[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The log-densities and scores at `flat` values of the continuous `names`."""
    moved = held | dict(zip(names, Layout.of([points[x] for x in names], 2).unflatten(flat)))
    logs, scores = at_each_draw(function, {name: moved[name][None] for name in points}, "Densities")
    return logs[0], scores[0]


def _named_at(model: Any, points: dict[str, Any]) -> Callable[[np.ndarray], dict[str, Any]]:
    """The model's variables at flat points. The graph is compiled when it is first needed."""
    layout = Layout.of(list(points.values()), 2)

    @functools.cache
    def program() -> tuple[list[str], Callable[..., Any]]:
        outputs = model.unobserved_value_vars
        return [x.name for x in outputs], compiled(model.value_vars, outputs)

    def named_at(flat: np.ndarray) -> dict[str, Any]:
        (names, function), values = program(), dict(zip(points, layout.unflatten(flat[None])))
        return {n: x[0] for n, x in zip(names, at_each_draw(function, values, "Variables"))}

    return named_at


def model_in_context() -> Any:
    pymc = sys.modules.get("pymc")
    return pymc and pymc.Model.get_context(error_if_none=False)


def _unconstrained(model: Any, stored: dict[str, np.ndarray]) -> tuple[dict[str, Any], bool]:
    """The unconstrained draws, and whether mapping back from constrained draws lost digits."""
    names = [value.name for value in model.value_vars]
    if all(name in stored for name in names):
        return {name: stored[name] for name in names}, False
    variables = [model.values_to_rvs[value] for value in model.value_vars]
    if missing := [rv.name for rv in variables if rv.name not in stored]:
        raise ValueError(f"The trace lacks {missing} of `model`, and all are needed. {WHOLE}")

    def forward(rv: Any) -> Any:
        transform = model.rvs_to_transforms[rv]
        return rv.copy() if transform is None else transform.forward(rv, *rv.owner.inputs)

    function = compiled(variables, [forward(rv) for rv in variables])
    constrained = {rv.name: stored[rv.name].astype(rv.dtype) for rv in variables}
    points, moved = (
        dict(zip(names, at_each_draw(function, values, "Transforms")))
        for values in (constrained, {name: nudged(x) for name, x in constrained.items()})
    )
    lost = digits_are_lost(*(dict(zip(constrained, x.values())) for x in (points, moved)))
    # A draw that rounded onto a boundary maps to infinity. In float64, expit(40) is already 1.
    return {name: np.nan_to_num(x, posinf=40, neginf=-40) for name, x in points.items()}, lost
