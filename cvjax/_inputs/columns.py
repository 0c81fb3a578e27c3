"""What goes wrong with draws that come as a table: its columns, and the order of its rows."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._checks.order import MOST_DRAWS, Disorder, disorder
from cvjax._inputs.draws import Draws
from cvjax._inputs.layout import by_text
from cvjax._inputs.scores import is_readable, rows_on_host

IGNORED = (
    "The log-density does not depend on {coordinates}, so no control uses those columns. That is "
    "right for bookkeeping and for derived quantities. A parameter with a flat prior on an "
    "interval gains more if you transform it to the whole line."
)


def by_column_if_needed(function: Any, draws: Draws) -> Any:
    """Wrap a function of a table's row, so that it gets a dictionary if it fails on an array."""
    if not (callable(function) and (columns := draws.layout.labels)):
        return function

    @functools.wraps(function, updated=())
    def call(row: Any) -> Any:
        try:
            return function(row)
        except (TypeError, IndexError) as error:
            if isinstance(error, jax.errors.JAXTypeError):
                raise
            try:
                return function(by_text(zip(columns, row), "draws"))
            except (TypeError, KeyError) as second:
                raise TypeError(
                    f"A draw is an array in the order of the columns {list(columns[:8])}, or else "
                    f"a dictionary of them. The function took neither: {error}; {second!r}"
                ) from second

    return call


def ignored_coordinates(draws: Draws, scores: PyTree, tested: tuple[int, ...]) -> tuple[int, ...]:
    """The coordinates that vary but whose score is always zero. Empty if every score is zero."""
    if not tested or scores is None or not is_readable((draws.tree, scores)):
        return ()
    # Two draws usually show that no score is always zero, which saves reading them all.
    ends = rows_on_host(scores, draws, np.array([0, draws.count - 1]))
    if ends.any(0)[list(tested)].all():
        return ()
    rows = np.arange(draws.count)
    flat = ~rows_on_host(scores, draws, rows).any(0)[list(tested)]
    moves = np.ptp(rows_on_host(draws.tree, draws, rows), axis=0)[list(tested)] > 0
    return () if flat.all() else tuple(np.array(tested)[flat & moves].tolist())


def disorder_of(draws: Draws) -> Disorder | None:
    """What is wrong with the order of the draws, judged by the start of the first chain."""
    if not is_readable(draws.tree):
        return None
    length = draws.lengths[0] if draws.lengths else draws.axes[-1]
    with np.errstate(all="ignore"):
        return disorder(rows_on_host(draws.tree, draws, np.arange(min(length, MOST_DRAWS))), length)
