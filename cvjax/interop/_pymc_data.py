"""Check that a PyMC model has the data that it was sampled with."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._runtime.alarms import listed
from cvjax._runtime.extras import import_extra
from cvjax.interop._pymc_graphs import at_each_draw, compiled, log_densities
from cvjax.interop._recorded import refuse_chains, total
from cvjax.interop._trace import Trace, changed_data

_ADVICE = "Pass the model that was sampled, with the data that it had then."
# Statistics that only the slice sampler and the Metropolis samplers record.
_OTHER_STEPS = {"nstep_in", "scaling"}


def data_are_same(trace: Trace, model: Any) -> bool:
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


def logs_are_same(
    trace: Trace, model: Any, density: Callable[..., Any], points: dict[str, Any], logs: np.ndarray
) -> bool:
    """Whether the trace recorded the `logs` of its draws. Others raise an error."""
    recorded = next((x for x in map(trace.statistic, ("lp", "logp")) if x is not None), None)
    if recorded is None or recorded.shape != logs.shape:
        return False
    # After a rejection, `HamiltonianMC` records the log-density of its proposal.
    is_hmc = "path_length" in (statistics := trace.group("sample_stats"))
    accepted: Any = trace.statistic("accepted") if is_hmc else None
    if np.shape(accepted) == logs.shape:
        recorded = np.where(accepted, recorded, np.nan)
    # Some samplers record the potential energy.
    differ = _differ(logs, recorded) & _differ(logs, -recorded)
    continuous = {value.name for value in model.continuous_value_vars}
    if differ.any() and (continuous < points.keys() or _OTHER_STEPS & set(statistics)):
        # In a compound step, the other steps may move their variables after NUTS has recorded
        # this. For discrete ones, it then saw the values of the draw before, unless that is lost.
        if (np.diff(trace.group("posterior")["draw"]) != 1).any():
            return False
        rows = trace.rows[1:]
        if continuous < points.keys() and len(rows) > 1:
            seen = {name: x[:, rows - (name not in continuous)] for name, x in points.items()}
            differ &= _differ(at_each_draw(density, seen, "Scores")[0], recorded[:, rows])
        # A chain in which a variable stood still may agree whatever the order of the steps.
        if differ.any() and not (~differ & _all_move(points, rows)).any():
            return False
    refuse_chains(differ, "log-densities", _ADVICE)
    return True


def require_same_likelihoods(trace: Trace, model: Any, points: dict[str, Any]) -> None:
    """A trace that was joined from several keeps the data of one, but the likelihoods of each."""
    if not (recorded := trace.log_likelihood([rv.name for rv in model.observed_RVs])):
        return
    function = compiled(model.value_vars, log_densities(model, list(recorded)))
    ours = at_each_draw(function, {name: x[:, trace.rows] for name, x in points.items()}, "Data")
    # A term of another size is no longer the variable's: it was rewritten, as for cross-validation.
    if pairs := [(a, b) for a, b in zip(ours, recorded.values()) if a.size == b.size]:
        differ = _differ(*(total(list(each)) for each in zip(*pairs)))
        refuse_chains(differ, "`log_likelihood`", _ADVICE)


def _all_move(points: dict[str, Any], rows: np.ndarray) -> np.ndarray:
    """The chains in which every variable that ever moves does so to reach one of the `rows`."""
    flat = (x.reshape(*x.shape[:2], -1) for x in points.values())
    moves = ((x[:, 1:] != x[:, :-1]).any(2) for x in flat)
    return np.all([x[:, rows - 1].any(1) | ~x.any() for x in moves], 0)


def _differ(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The chains in which these differ by more than a constant, which some samplers drop."""
    error = np.ma.masked_where(~np.isfinite(theirs), ours - theirs).std(1).filled(0)
    return ~(error <= 1e-3 * ours.std(1) + 1e-6 * np.abs(ours).mean(1))
