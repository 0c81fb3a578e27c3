"""Rows of a summary that are events, such as `x > 0`. Their means are probabilities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._api.pipeline import Task
from cvjax._api.quantile import chances_above_zero
from cvjax._api.rows import Rows
from cvjax._inputs.layout import Layout
from cvjax._inputs.scores import rows_on_host
from cvjax._runtime.traces import trace
from cvjax.interop import Run

_COMPARISONS = "gt", "ge", "lt", "le"
# More differences than this, from one draw, are a model's arithmetic and not a user's events.
_MOST_MARGINS = 4096


def with_events(
    columns: dict[str, np.ndarray], task: Task, run: Run, rows: Rows, present: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns, with the controls of `probability` wherever those are clearly better."""
    flat = rows.values[present]
    binary = ((flat == 0) | (flat == 1)).all(0) & (np.ptp(flat, axis=0) > 0)
    if not (binary.any() and task.plan.method.traits.thresholds):
        return columns
    sampled = task.inputs.draws
    draws = rows_on_host(sampled.tree, sampled, np.flatnonzero(present))
    wanted = rows.indicators | rows.derived
    places = [j for j in np.flatnonzero(binary) if wanted[j] or _is_cut(flat[:, j], draws)]
    if not places:
        return columns
    for chosen, values, function in _as_margins(run, rows, np.array(places), present):
        result = chances_above_zero(task, values, function)
        chance, error = (np.asarray(x, float)[:, 0] for x in (result.value, result.stderr))
        better = (2 * error < columns["mcse_mean"][chosen]) & (chance > 0) & (chance < 1)
        chosen, chance, error = chosen[better], chance[better], error[better]
        sd = np.sqrt(chance * (1 - chance))
        gain = (columns["plain_mcse_mean"][chosen] / error) ** 2
        found = {"mean": chance, "mcse_mean": error, "sd": sd, "variance_reduction": gain}
        # The sd is level at a chance of one half, where the second order rules.
        found["mcse_sd"] = (abs(1 - 2 * chance) + error) * error / (2 * sd)
        for name, column in found.items():
            columns[name][chosen] = column
    return columns


def _is_cut(event: Float[np.ndarray, " n"], draws: Float[np.ndarray, "n d"]) -> bool:
    """Whether the event is that some coordinate is past a threshold."""
    inside, outside = draws[event == 1], draws[event == 0]
    return bool(((inside.min(0) > outside.max(0)) | (inside.max(0) < outside.min(0))).any())


def _as_margins(run: Run, rows: Rows, places: np.ndarray, present: np.ndarray) -> list[Any]:
    """Groups of rows, values that are positive just where each event holds, and their function.

    Those are `a - b` if `derived` compared a with b. The indicator itself serves for the rest.
    """
    events, groups, known = rows.values[..., places], [], np.zeros(len(places), bool)
    margins = rows.derive and _margins(rows.derive, run)
    if margins and (values := np.asarray(run.evaluate(margins), float)).size:
        values = np.where(np.isfinite(values), values, 0)
        # Only the draws can say which comparison made which row.
        agreement = np.sign(values[present]).T @ (2 * events[present] - 1)
        known, best = (abs(agreement) == present.sum()).any(0), abs(agreement).argmax(0)
        best, signs = best[known], np.sign(agreement[best, np.arange(len(best))])[known]
        function = run._of_sampled(lambda draw: margins(draw)[best] * signs)
        groups.append((places[known], values[..., best] * signs, function))
    groups.append((places[~known], events[..., ~known] - 0.5, None))
    return [group for group in groups if len(group[0])]


def _margins(derive: Callable[[PyTree], PyTree], run: Run) -> Callable[[PyTree], Array]:
    """From one draw to `a - b`, for every comparison of floats that `derive` makes."""
    types = run._posterior_draws().tree

    def margins(draw: PyTree) -> Array:
        # The values are found in 64 bits and their derivatives may not be, so each traces anew.
        draw = type(types)({n: draw.get(n) for n in types}) if isinstance(types, dict) else draw
        draw = jax.tree.map(lambda x, like: jnp.asarray(x, jnp.result_type(like)), draw, types)
        program = trace(derive, draw)[0]
        steps = [
            step
            for step in program.jaxpr.eqns
            if step.primitive.name in _COMPARISONS
            and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)
        ]
        if not 0 < sum(step.outvars[0].aval.size for step in steps) <= _MOST_MARGINS:
            return jnp.zeros(0)
        sides = [side for step in steps for side in step.invars]
        debug = program.jaxpr.debug_info._replace(result_paths=("",) * len(sides))
        compared = program._replace(jaxpr=program.jaxpr.replace(outvars=sides, debug_info=debug))
        found = compared(*jax.tree.leaves(draw))
        differences = [jnp.asarray(a - b) for a, b in zip(found[::2], found[1::2])]
        return Layout.of(differences, 0).flatten(differences, 1, jnp.result_type(*differences))[0]

    return margins
