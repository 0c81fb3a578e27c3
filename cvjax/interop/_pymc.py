"""A plain `pm.sample()`, with scores from the model's own compiled gradient.

PyMC can also convert a model to JAX, but that switches 64-bit mode on for the whole process.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._checks.flaws import Flaws, marked
from cvjax._checks.probe import MOST_DRAWS, probe
from cvjax._inputs.layout import Layout, named
from cvjax._runtime.alarms import listed
from cvjax._runtime.extras import import_extra
from cvjax._runtime.progress import counted
from cvjax.interop._bambi import as_sampled, is_bambi
from cvjax.interop._constraints import digits_are_lost, flaws_of, nudged, warn_of_angles
from cvjax.interop._run import Run, split_sites
from cvjax.interop._trace import Trace, changed_data, opened, warn_of_unchecked_data

_ADVICE = "Pass the model that was sampled, with the data that it had then."
# Statistics that only the slice sampler and the Metropolis samplers record.
_OTHER_STEPS = {"nstep_in", "scaling"}


def from_pymc(trace: Any, model: Any = None) -> Run:
    """The result of `pm.sample()` or its file, and the model. Inside `with model:`, leave it out.

    A bambi model works too. The controls use the continuous variables, and any discrete ones are
    held at their drawn values.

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
        data_are_same = _data_are_same(trace, model)
        stored = trace.variables
        if is_bambi(outer):
            stored = as_sampled(outer, stored, functools.partial(_graph_at, model))
        elif trace.group("posterior").attrs.get("modeling_interface") == "bambi":
            raise ValueError("bambi has rewritten this trace, so pass bambi's own `Model`.")
        points, lost = _unconstrained(model, stored)
        function = _density_and_gradient(model)
        logs, scores = _at_each_draw(function, points, "Scores")
        if not (lost or _logs_are_same(trace, model, logs) or data_are_same):
            warn_of_unchecked_data()
        names = {value.name: model.values_to_rvs[value].name for value in continuous}
        transforms = model.rvs_to_transforms.items()
        angles = [rv.name for rv, how in transforms if getattr(how, "name", "") == "circular"]
        warn_of_angles(angles, True)
        labels = {name: Layout.of(points[value], 2).names(name) for value, name in names.items()}
        draws = np.concatenate([points[value].reshape(*logs.shape, -1) for value in names], 2)
        draws = named(draws, itertools.chain(*labels.values()))
        flaws = flaws_of(lost, [name in angles for name, each in labels.items() for _ in each])
        if not lost:
            along = flaws.innocent if flaws else tuple(range(draws.shape[2]))
            found = _probe(function, points, list(names), along, (draws, logs, scores))
            flaws = flaws.then(found) if flaws else found
        run = trace.run(draws, marked(scores, flaws))
    run._log_terms = functools.partial(_log_terms, model, points)
    if len(continuous) == len(points) and not (lost or angles):
        run._log_densities = functools.partial(_log_densities, function, points)
    if flat := [rv.name for rv in model.free_RVs if rv.owner.op.name in ("flat", "half_flat")]:
        run._unnormalised = f"The prior of {listed(flat)} is flat, and so improper."
    return run


def _log_terms(model: Any, points: dict[str, Any], prior: list[str] | None) -> np.ndarray:
    latent, others = model.free_RVs, model.observed_RVs + model.potentials
    groups = split_sites(prior, *([x.name for x in each] for each in (latent, others)))
    # With no variables, PyMC would take them all.
    terms = [
        model.logp([model[n] for n in x] or None, jacobian=False) * min(len(x), 1) for x in groups
    ]
    return np.stack(_at_each_draw(_compile(model.value_vars, terms), points, "Prior"), -1)


def _log_densities(function: Callable[..., Any], points: dict[str, Any], flat: Any) -> np.ndarray:
    values = Layout.of(list(points.values()), 2).unflatten(flat[None])
    return _at_each_draw(function, dict(zip(points, values)), "Proposals")[0][0]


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
    return _compile(model.value_vars, [density, gradient])


def _graph_at(model: Any, graph: Any, values: dict[str, np.ndarray]) -> np.ndarray:
    variables = [rv for rv in model.free_RVs if rv.name in values]
    given = {rv.name: values[rv.name] for rv in variables}
    return _at_each_draw(_compile(variables, [graph]), given, "Offsets")[0]


def _probe(
    function: Callable[..., Any],
    points: dict[str, Any],
    names: list[str],
    along: tuple[int, ...],
    found: Any,
) -> Flaws | None:
    """`names` are those of the continuous values. `found` has draws, logs and scores."""
    labels = list(found[0].columns)
    count = found[1].size
    rows = np.linspace(0, count - 1, min(count, MOST_DRAWS)).astype(int)

    def taken(array: np.ndarray) -> np.ndarray:
        return array.reshape(count, *array.shape[2:])[rows]

    points, found = {name: taken(x) for name, x in points.items()}, tuple(map(taken, found))
    if not np.isfinite(found[1]).all():
        return None
    layout = Layout.of([points[name] for name in names], 1)

    def model(flat: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = dict(zip(names, layout.unflatten(flat)))
        values = {name: moved.get(name, x[rows])[None] for name, x in points.items()}
        logs, scores = _at_each_draw(function, values, "Probe")
        return logs[0], scores[0]

    draws, logs, scores = map(np.asarray, found)
    return probe(model, draws, logs, scores, along, lambda: labels)


def model_in_context() -> Any:
    pymc = sys.modules.get("pymc")
    return pymc and pymc.Model.get_context(error_if_none=False)


def _unconstrained(model: Any, stored: dict[str, np.ndarray]) -> tuple[dict[str, Any], bool]:
    """The values that the sampler moved, and whether they have lost digits on the way back."""
    names = [value.name for value in model.value_vars]
    if all(name in stored for name in names):
        return {name: stored[name] for name in names}, False
    variables = [model.values_to_rvs[value] for value in model.value_vars]
    if missing := [rv.name for rv in variables if rv.name not in stored]:
        raise ValueError(f"The trace lacks the variables {missing} of `model`, and all are needed.")

    def forward(rv: Any) -> Any:
        transform = model.rvs_to_transforms[rv]
        return rv.copy() if transform is None else transform.forward(rv, *rv.owner.inputs)

    function = _compile(variables, [forward(rv) for rv in variables])
    constrained = {rv.name: stored[rv.name].astype(rv.dtype) for rv in variables}
    points, moved = (
        dict(zip(names, _at_each_draw(function, values, "Transforms")))
        for values in (constrained, {name: nudged(x) for name, x in constrained.items()})
    )
    lost = digits_are_lost(*(dict(zip(constrained, x.values())) for x in (points, moved)))
    return {name: np.nan_to_num(x, posinf=40, neginf=-40) for name, x in points.items()}, lost


def _compile(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    tools = import_extra("pymc.pytensorf", "pymc")
    return tools.compile(inputs, outputs, on_unused_input="ignore", allow_input_downcast=True)


def _at_each_draw(function: Callable[..., Any], values: dict[str, Any], what: str) -> list[Any]:
    shape = next(iter(values.values())).shape[:2]
    try:
        with np.errstate(all="ignore"):
            rows = [
                [np.array(x) for x in function(*(x[place] for x in values.values()))]
                for place in counted(list(np.ndindex(shape)), what)
            ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"The trace does not fit `model`: {str(error).splitlines()[0]}") from error
    return [np.stack(column).reshape(*shape, *column[0].shape) for column in zip(*rows)]


def _data_are_same(trace: Trace, model: Any) -> bool:
    """Whether the trace has kept all the data. Others, as after `pm.set_data`, raise an error."""
    finders = import_extra("pymc.backends.arviz", "pymc")
    observed = changed_data(trace, "observed_data", finders.find_observations(model))
    constant = changed_data(trace, "constant_data", finders.find_constants(model))
    if changed := (observed or []) + (constant or []):
        raise ValueError(f"The data in {listed(changed)} have changed since sampling. {_ADVICE}")
    # Predictors that are plain arrays are part of the graph, and no trace keeps them.
    inputs = [x for rv in model.observed_RVs for x in rv.owner.inputs]
    nodes = import_extra("pytensor.graph", "pymc").graph_inputs(inputs + model.potentials)
    arrays = (x.data for x in nodes if hasattr(x, "data") and x not in model.data_vars)
    hidden = any(np.size(x) > 1 and np.asarray(x).dtype.kind == "f" for x in arrays)
    return not (observed is None or constant is None or hidden)


def _logs_are_same(trace: Trace, model: Any, logs: np.ndarray) -> bool:
    """Whether the trace recorded the log-density of its draws. Others raise an error."""
    recorded = next((x for x in map(trace.statistic, ("lp", "logp")) if x is not None), None)
    if recorded is None or recorded.shape != logs.shape:
        return False
    # After a rejection, `HamiltonianMC` records the log-density of its proposal.
    is_hmc = "path_length" in (statistics := trace.group("sample_stats"))
    accepted: Any = trace.statistic("accepted") if is_hmc else None
    kept = np.asarray(accepted, bool) if np.shape(accepted) == logs.shape else np.isfinite(recorded)
    # Some samplers drop a constant, and some record the potential energy.
    error = min(np.std((logs - sign * recorded)[kept]) for sign in (1, -1))
    if error <= 1e-3 * logs.std() + 1e-6 * np.abs(logs).mean():
        return True
    # In a compound step, the other steps move their variables after NUTS has recorded this.
    if len(model.continuous_value_vars) < len(model.value_vars) or _OTHER_STEPS & set(statistics):
        return False
    raise ValueError(f"`model` does not give the log-densities that the trace recorded. {_ADVICE}")
