"""Rows of a summary that are events, such as `x > 0`. Their means are probabilities."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._api.estimator import Estimator
from cvjax._api.rows import TableRows
from cvjax._data.kinds import Kinds
from cvjax._estimands.events import Events
from cvjax._inputs.boundaries import find_margins, separating
from cvjax._inputs.layout import Layout
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.scores import rows_on_host
from cvjax._inputs.source import Source
from cvjax._results.estimate import Estimate


def with_events(
    moments: Estimate, estimator: Estimator, rows: TableRows, present: np.ndarray
) -> Estimate:
    """The means and sds, with the controls of `probability` wherever those are clearly better."""
    flat, source = rows.values[present], estimator.source
    binary = ((flat == 0) | (flat == 1)).all(0) & (np.ptp(flat, axis=0) > 0)
    if not (binary.any() and estimator.plan.method.traits.thresholds):
        return moments
    places = np.flatnonzero(binary & (rows.indicators | rows.derived)).tolist()
    # A stored 0 or 1 may be a discrete parameter, which has no boundary among the continuous ones.
    if stored := np.setdiff1d(np.flatnonzero(binary), places).tolist():
        draws = rows_on_host(source.draws.tree, source.draws, np.flatnonzero(present))
        places += [j for j in stored if separating(draws, flat[:, j] > 0)]
    names = "value", "stderr", "tail_k", "_failed"
    fields = {name: np.array(getattr(moments, name)) for name in names}
    for chosen, margins, misses in _margins(source, rows, np.sort(places).astype(int)):
        outcomes = rows.values[..., chosen].reshape(source.draws.count, -1) > 0
        found = estimator.ask(Events(outcomes, misses), margins).result
        chance, error = found.value[:, 0], found.stderr[:, 0]
        better = (2 * error < fields["stderr"][chosen, 0]) & (chance > 0) & (chance < 1)
        better &= ~found._failed[:, 0]
        for name in names:
            fields[name][chosen[better]] = getattr(found, name)[better]
    if rows.rounding:
        fields["stderr"] = np.maximum(fields["stderr"], rows.rounding.of_moments()[:, None])
    return dataclasses.replace(moments, **fields)


def _margins(
    source: Source, rows: TableRows, places: np.ndarray
) -> list[tuple[np.ndarray, Quantities, np.ndarray]]:
    """Groups of event rows, each with its margins and how often those have the wrong sign.

    A margin is a function of the draw that is positive where the event holds. If none is found, the
    event's indicator minus 1/2 stands in.
    """
    groups, computed = [], places[rows.computed[places]]
    if len(computed):

        def events(draw: PyTree) -> Array:
            return jnp.asarray(rows.function(draw))[computed]

        found, misses, function = find_margins(events, source)
        places = np.setdiff1d(places, computed[found])
        if found.any():
            values = np.nan_to_num(source.variables.measure(function, "derived").values)
            groups.append((computed[found], values, source.of_sampled(function), misses))
    if len(places):
        groups.append((places, rows.values[..., places] - 0.5, None, np.ones(len(places))))
    leading = len(source.draws.axes)
    return [
        (chosen, Quantities(x, Layout.of(x, leading), Kinds(False, False), function=f), misses)
        for chosen, x, f, misses in groups
    ]
