"""Check that a PyMC model has the data that it was sampled with."""

from typing import Any

import numpy as np

from cvjax._runtime.alarms import listed
from cvjax._runtime.extras import import_extra
from cvjax.interop._pymc_graphs import at_each_draw, compiled, log_densities
from cvjax.interop._recorded import refuse_chains, total
from cvjax.interop._trace import Trace, changed_data

_ADVICE = (
    "Pass the model that was sampled, with the data that it had then. A trace that was sorted or "
    "transposed must keep the model's own labels and dimensions."
)


def data_are_same(trace: Trace, model: Any) -> bool:
    """Raise if the data changed, as by `pm.set_data`. Return whether the trace has them all."""
    finders = import_extra("pymc.backends.arviz", "pymc")
    current = finders.find_observations(model) | finders.find_constants(model)
    kept = {**trace.group("observed_data"), **trace.group("constant_data")}
    if changed := changed_data(kept, current, model.named_vars_to_dims, model.coords):
        raise ValueError(f"The data in {listed(changed)} have changed since sampling. {_ADVICE}")
    # Predictors that are plain arrays are part of the graph, and no trace keeps them.
    inputs = [x for rv in model.observed_RVs for x in rv.owner.inputs]
    nodes = import_extra("pytensor.graph", "pymc").graph_inputs(inputs + model.potentials)
    arrays = (x.data for x in nodes if hasattr(x, "data") and x not in model.data_vars)
    hidden = any(np.size(x) > 1 and np.asarray(x).dtype.kind == "f" for x in arrays)
    return current.keys() <= kept.keys() and not hidden


def logs_are_same(trace: Trace, logs: np.ndarray) -> bool:
    """Raise if the trace recorded other log-densities. Return whether they could be compared."""
    recorded = next((x for x in map(trace.statistic, ("lp", "logp")) if x is not None), None)
    if recorded is None:
        return False
    # `CompoundStep` keeps the log-density of its last step alone, and leaves 0 for the others.
    recorded = recorded.reshape(*logs.shape, -1)[..., -1]
    if not np.nan_to_num(recorded).any():
        return False
    # After a rejection, `HamiltonianMC` records the log-density of its proposal.
    if "path_length" in trace.group("sample_stats"):
        if np.shape(accepted := trace.statistic("accepted")) != logs.shape:
            return False
        recorded = np.where(accepted, recorded, np.nan)
    # Some samplers record the potential energy.
    differ = _differ(logs, recorded) & _differ(logs, -recorded)
    refuse_chains(differ, trace.chains, "log-densities", _ADVICE)
    return True


def require_same_likelihoods(trace: Trace, model: Any, points: dict[str, Any]) -> None:
    """Raise if the recorded log-likelihoods differ from the model's.

    A trace joined from several runs keeps the data of only one, but the likelihoods of each.
    """
    if not (recorded := trace.log_likelihood([rv.name for rv in model.observed_RVs])):
        return
    function = compiled(model.value_vars, log_densities(model, list(recorded)))
    ours = at_each_draw(function, {name: x[:, trace.rows] for name, x in points.items()}, "Data")
    # Skip a term of another size: the user has subset or regrouped it, as for cross-validation.
    if pairs := [(a, b) for a, b in zip(ours, recorded.values()) if a.size == b.size]:
        differ = _differ(*(total(list(each)) for each in zip(*pairs)))
        refuse_chains(differ, trace.chains, "`log_likelihood`", _ADVICE)


def _differ(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Flag the chains where the logs differ by more than a constant, which some samplers drop."""
    error = np.ma.masked_where(~np.isfinite(theirs), ours - theirs).std(1).filled(0)
    return ~(error <= 1e-3 * ours.std(1) + 1e-6 * np.abs(ours).mean(1))
