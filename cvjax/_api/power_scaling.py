"""How much the prior and the likelihood decide each mean (Kallioinen et al., 2024).

Raise either to a power. At the power 1, the derivative of a mean is the quantity's covariance with
the log of that factor.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from cvjax._api.pipeline import Task
from cvjax._api.sensitivity import covariances
from cvjax._runtime.alarms import Alarm
from cvjax.interop import Run
from cvjax.interop._hierarchy import LogTerms


def log_terms(run: Run, sites: Any) -> LogTerms | None:
    """What `Run._log_terms` gives for the argument `sensitivity`, or None if that is off."""
    if sites is None or (isinstance(sites, bool | np.bool_) and not sites):
        return None
    names = (
        None if isinstance(sites, bool | np.bool_) else [sites] if isinstance(sites, str) else sites
    )
    if not (names is None or (isinstance(names, list | tuple) and names)):
        raise TypeError(
            f"`sensitivity` must be True, or the names of the prior's sites, not {sites!r}."
        )
    if run._log_terms is None:
        raise ValueError(
            "`sensitivity` needs a NumPyro or PyMC run with its model, to tell the prior from the "
            "likelihood. For any other, see `cvjax.sensitivity`."
        )
    return run._log_terms(None if names is None else list(names))


def shift_columns(
    task: Task,
    run: Run,
    terms: LogTerms,
    values: Any,
    sd: Float[np.ndarray, " k"],
    sd_error: Float[np.ndarray, " k"],
) -> tuple[dict[str, np.ndarray], list[Alarm]]:
    """`values` are those of `task.f`, and `sd` is in their units."""
    f, logs = task.f, run._of_sampled(terms.logs) if callable(terms.logs) else None
    function = (lambda draw: (f(draw), logs(draw))) if f and logs else None
    slopes: Any = np.asarray(run.evaluate(terms.logs), float)
    result, alarms = covariances(task, values, slopes, function)
    unit, columns = 1 / np.where(sd > 0, sd, np.inf), {}
    for place, name in enumerate(("prior_shift", "likelihood_shift")):
        shift, error = (
            np.asarray(x, float)[:, place] * unit for x in (result.value, result.stderr)
        )
        columns |= {name: shift, f"mcse_{name}": np.hypot(error, shift * sd_error * unit)}
    return columns, [_by_row(alarm) for alarm in alarms]


def _by_row(alarm: Alarm) -> Alarm:
    if "quantities" not in alarm.facts:
        return alarm
    rows = alarm.facts["quantities"].reshape(-1, 2).any(1)
    return dataclasses.replace(alarm, facts=alarm.facts | {"quantities": rows})
