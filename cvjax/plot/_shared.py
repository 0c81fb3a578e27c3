"""Axes, styles and bands."""

from typing import Any

import numpy as np

from cvjax._results.estimate import Estimate, confidence_interval
from cvjax._results.table import entries
from cvjax._runtime.extras import import_extra

STYLES = {"plain": {"color": "0.55"}, "controlled": {"color": "C0"}}
# Users' names are plain text. Matplotlib would read `$25k-$50k` as mathematics.
VERBATIM = {"parse_math": False, "usetex": False}
# In inches. Matplotlib draws at most 65,536 pixels, which is this at 300 to the inch.
_TALLEST = 200
# The characters that fit across the axes. A legend's key takes about six.
_LINE = 60


def axes_for(ax: Any, names: list[str] | None = None, lines: int = 1) -> Any:
    """`ax`, or else new axes with room for the rows' `names` and for `lines` lines in each row."""
    if ax is not None:
        return ax
    size = 6.4, 3.6
    if names is not None:
        height = 1.4 + (0.15 + 0.15 * lines) * len(names)
        size = max(6.4, 4.6 + 0.09 * max(map(len, names))), min(height, _TALLEST)
    return import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def label_rows(ax: Any, names: list[str]) -> None:
    ax.set_yticks(np.arange(len(names)), names, **VERBATIM)
    ax.set(ylim=(len(names) - 0.4, -0.6))


def legend_above(ax: Any, handles: dict[str, Any]) -> None:
    """Put the legend above the axes, where it hides no row."""
    columns = len(handles) if sum(len(name) + 6 for name in handles) <= _LINE else 1
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}
    for text in ax.legend(handles.values(), handles.keys(), frameon=False, **place).get_texts():
        text.set(**VERBATIM)


def bands(result: Estimate, level: float) -> dict[str, list[np.ndarray]]:
    """The value and the ends of the interval, for each kind of estimate."""
    plain = confidence_interval(result.plain, result.plain_stderr, result.plain_dof, level)
    both = {"plain": (result.plain, *plain), "controlled": (result.value, *result.interval(level))}
    return {label: list(map(entries, band)) for label, band in both.items()}
