"""A plain `pm.sample()`, with scores from the model's own compiled gradient.

PyMC can also convert a model to JAX, but that switches 64-bit mode on for the whole process.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._checks.flaws import Flaws, marked
from cvjax._checks.probe import MOST_DRAWS, probe
from cvjax._inputs.layout import Layout
from cvjax._runtime.extras import import_extra
from cvjax._runtime.progress import counted
from cvjax.interop._arviz import by_chain, group, opened, run_of, statistics_of
from cvjax.interop._constraints import digits_are_lost, flaws_of, nudged, warn_of_angles
from cvjax.interop._run import Run


def from_pymc(trace: Any, model: Any = None) -> Run:
    """The result of `pm.sample()` or its file, and the model. Inside `with model:`, leave it out.

    The controls use the continuous variables. Any discrete ones are held at their drawn values.
    """
    pymc = import_extra("pymc", "pymc")
    model = model_in_context() if model is None else model
    if not isinstance(model, pymc.Model):
        raise TypeError(f"`model` must be the PyMC model that was sampled, not {model!r}.")
    if not (continuous := model.continuous_value_vars):
        raise ValueError("`model` has no continuous variable, so it has no gradient.")
    with opened(trace) as trace:
        posterior = group(trace, "posterior").data_vars
        stored = {str(name): by_chain(x).values for name, x in posterior.items()}
        points, lost = _unconstrained(model, stored)
        density = model.logp()
        gradient = pymc.pytensorf.gradient(density, continuous)
        function = _compile(model.value_vars, [density, gradient])
        logs, scores = _at_each_draw(function, points, "Scores")
        if not lost and len(continuous) == len(points):
            _require_same_model(trace, logs)
        transforms = model.rvs_to_transforms.items()
        angles = [rv.name for rv, how in transforms if getattr(how, "name", "") == "circular"]
        warn_of_angles(angles, True)
        names = {value.name: model.values_to_rvs[value].name for value in continuous}
        draws = np.concatenate([points[name].reshape(*logs.shape, -1) for name in names], 2)
        flaws = flaws_of(lost, bool(angles)) or _probe(
            function, points, names, (draws, logs, scores)
        )
        return run_of(trace, draws, marked(scores, flaws))


def _probe(
    function: Callable[..., Any], points: dict[str, Any], names: dict[str, str], found: Any
) -> Flaws | None:
    """`names` maps each continuous value to its variable. `found` has draws, logs and scores."""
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

    def labels() -> list[str]:
        return [x for value, name in names.items() for x in Layout.of(points[value], 1).names(name)]

    draws, logs, scores = found
    return probe(model, draws, logs, scores, tuple(range(layout.size)), labels)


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


def _require_same_model(trace: Any, logs: np.ndarray) -> None:
    """Other data, as after `pm.set_data`, would give other scores and a wrong answer."""
    stored = statistics_of(trace)
    recorded = next((by_chain(stored[n]) for n in ("lp", "logp") if n in stored), None)
    if recorded is None or recorded.shape != logs.shape:
        return
    # Some samplers drop a constant, and some record the potential energy.
    error = min(np.std(logs - sign * recorded.values) for sign in (1, -1))
    if not error <= 1e-3 * logs.std() + 1e-6 * np.abs(logs).mean():
        raise ValueError(
            "`model` does not give the log-densities that the trace recorded. Pass the model that "
            "was sampled, with the data that it had then."
        )
