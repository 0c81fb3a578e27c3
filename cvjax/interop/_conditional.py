"""Probe a log-density that a reader holds, with any discrete sites kept at their drawn values."""

import dataclasses
from collections.abc import Callable

import numpy as np

from cvjax._checks.flaws import Flaws
from cvjax._checks.probe import MOST_DRAWS, probe
from cvjax.interop._recorded import spread

# From flat points and the discrete values that go with each, to the log-densities and flat scores.
Conditional = Callable[[np.ndarray, dict[str, np.ndarray]], tuple[np.ndarray, np.ndarray]]


def probe_given(
    function: Conditional,
    held: dict[str, np.ndarray],
    found: tuple[np.ndarray, np.ndarray, np.ndarray],
    labels: list[str],
    known: Flaws | None,
) -> Flaws:
    """`found` has the flat draws, their log-densities and their scores, by chain and draw.

    The probe leaves out the coordinates that have a `known` flaw.
    """
    along = known.unaffected if known else tuple(range(len(labels)))
    if known and not along:
        return known
    draws, logs, scores = spread(dict(zip("xls", found)), MOST_DRAWS).values()
    held, known = spread(held, MOST_DRAWS), known or Flaws()
    if not np.isfinite(logs).all():
        return dataclasses.replace(known, unprobed="it is not finite at every draw")

    def model(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return function(points, {name: x[rows] for name, x in held.items()})

    later = probe(model, draws, logs, scores, along, lambda: labels, found[1].size)
    return known.then(later) if known.found else later
