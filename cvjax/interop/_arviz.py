"""Read a trace from nutpie that holds the gradients."""

import re
from typing import Any

import numpy as np

from cvjax._inputs.layout import NamedDraws
from cvjax._inputs.model import Model
from cvjax.interop._constraints import periods_of
from cvjax.interop._run import Run
from cvjax.interop._trace import STORE, Trace, opened

_GRADIENTS = "unconstrained_draw", "gradient"
# PyMC names a sampled variable after its transform.
_CIRCULAR = re.compile(r"(.+)_circular__")


def from_arviz(trace: Any) -> Run:
    """Read a nutpie trace that holds the gradients, or its netCDF file or Zarr store, as a `Run`.

    Transformed variables, whose names end in two underscores, are left out of `posterior`.

    Returns:
        A `Run`, which `cvjax.summary`, `cvjax.estimate` and the others take in place of draws.

    Example:
        ```py
        cvjax.summary(cvjax.interop.from_arviz("run.nc"))
        ```
    """
    with opened(trace) as trace:
        if not has_gradients(trace):
            raise ValueError(f"The trace lacks the gradients or the unconstrained draws. {STORE}")
        draws, scores = map(trace.statistic, _GRADIENTS)
        # The Zarr store that nutpie writes keeps these labels with the posterior.
        coords = {**trace.group("posterior").coords, **trace.group("sample_stats").coords}
        names = coords.get("unconstrained_parameter")
        if names is None:
            return trace.run(Model(), draws, scores)
        columns = tuple(map(str, names.values))
        angles = [_CIRCULAR.match(name) for name in columns]
        circular = tuple(dict.fromkeys(found[1] for found in angles if found))
        model = Model(periods=periods_of(list(map(bool, angles))), circular=circular)
        return trace.run(model, NamedDraws(draws, columns), scores)


def has_gradients(trace: Trace) -> bool:
    stored = trace.group("sample_stats")
    return all(name in stored and not np.isnan(stored[name].values).all() for name in _GRADIENTS)
