"""Probe a log-density that a reader holds, with any discrete sites kept at their drawn values."""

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
    periods: tuple[float, ...],
) -> Flaws:
    """Probe the log-density and return its flaws. If a flaw is already `known`, return that.

    `found` has the flat draws, their log-densities and their scores, by chain and draw.
    """
    if known:
        return known
    draws, logs, scores = spread(dict(zip("xls", found)), MOST_DRAWS).values()
    held, every = spread(held, MOST_DRAWS), tuple(range(len(labels)))
    if not np.isfinite(logs).all():
        return Flaws(unprobed="it is not finite at every draw")

    def model(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return function(points, {name: x[rows] for name, x in held.items()})

    return probe(model, draws, logs, scores, every, lambda: labels, found[1].size, periods=periods)
