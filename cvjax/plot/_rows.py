"""Pictures with a row for each quantity."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvjax._api.posterior import Posterior
from cvjax._api.summary import summary
from cvjax._inputs.layout import Layout
from cvjax._results.estimate import Estimate, confidence_interval
from cvjax._results.table import entries
from cvjax.plot._shared import STYLES, axes_for, bands, label_rows, legend_above

# A table reports no degrees of freedom, so assume those typical of a short chain's error bar.
_USUAL_DOF = 20.0


def forest(
    table: Any,
    *model_args: Any,
    reference: float | Sequence[float] | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw a forest plot, with the centre and credible interval of each row of a summary.

    The interval is the table's highest-density one, or else runs between its outermost quantiles.
    The centre is the median, or else the mean. For a single table that has the error columns, a bar
    at each of these points spans two Monte Carlo errors either way, and grey crosses mark the plain
    estimates.

    Args:
        table: A table from `cvjax.summary`, a `Posterior` or a run. To overlay several, a list of
            tables or `Posterior`s, or a dictionary of them by name.
        model_args: With a run, as for `cvjax.summary`.
        reference: Where to draw vertical lines. By default, at zero if that is in view.
        options: With a run or a `Posterior`, those of `cvjax.summary`. Unless they ask for an
            interval, it runs from 5% to 95%.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.forest(cvjax.summary(draws, logdensity, quantiles=[0.05, 0.5, 0.95]))
        ```
    """
    several = _by_name(table)
    tables = {
        name: _table(x, model_args, _with_interval(x, options)) for name, x in several.items()
    }
    names = list(dict.fromkeys(row for x in tables.values() for row in map(str, x.index)))
    marks = {name: _marks(x) for name, x in tables.items()}
    ax, places, handles = axes_for(ax, names, len(tables)), {x: i for i, x in enumerate(names)}, {}
    for place, (name, own) in enumerate(tables.items()):
        offset = 0.7 * (place - (len(tables) - 1) / 2) / len(tables)
        rows = np.array([places[str(row)] for row in own.index]) + offset
        (columns, centre, what), style = marks[name], {"color": f"C{place}"}
        label = what if name is None else f"{name} ({what})"
        handles[label] = ax.hlines(rows, own[columns[0]], own[columns[-1]], linewidth=1, **style)
        for column in dict.fromkeys([*columns, centre]):
            ax.plot(own[column], rows, "o" if column == centre else "|", markersize=4, **style)
            if len(tables) == 1 and {f"mcse_{column}", f"plain_{column}"} <= set(own):
                errors, plain = 2 * own[f"mcse_{column}"], own[f"plain_{column}"]
                handles["2 errors"] = ax.barh(
                    rows, 2 * errors, 0.5, own[column] - errors, color="C1"
                )
                (handles["plain"],) = ax.plot(
                    plain, rows + 0.3, "x", markersize=4, **STYLES["plain"]
                )
    ax.use_sticky_edges = False
    label_rows(ax, names)
    low, high = ax.get_xlim()
    for x in [0] * int(low < 0 < high) if reference is None else np.ravel(reference):
        ax.axvline(x, color="0.3", linewidth=0.8, linestyle="--", zorder=0)
    ax.autoscale(axis="x")
    legend_above(ax, handles)
    return ax


def intervals(result: Any, level: float = 0.95, *, ax: Any = None, **options: Any) -> Any:
    """Draw the plain and the controlled confidence interval of each quantity.

    The axis is in plain standard errors, with zero at the controlled value. `result` is an
    `Estimate`, a table, or a `Posterior` or a run with the `options` of `cvjax.summary`. For all
    but an `Estimate`, the intervals are those of the means.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.intervals(cvjax.estimate(jnp.sin, draws, logdensity))
        ```
    """
    if isinstance(result, Estimate):
        names, unit, found = _names(result), entries(result.plain_stderr), bands(result, level)
    else:
        table = _table(result, (), options, "plain_mcse_mean")
        names, unit, found = list(map(str, table.index)), table["plain_mcse_mean"].to_numpy(), {}
        for label, prefix in ("plain", "plain_"), ("controlled", ""):
            mean, error = (table[prefix + x].to_numpy() for x in ("mean", "mcse_mean"))
            found[label] = [mean, *confidence_interval(mean, error, _USUAL_DOF + 0 * error, level)]
    centre, unit, handles = found["controlled"][0], np.where(unit > 0, unit, 1), {}
    names = [f"{name} = {value:.4g}" for name, value in zip(names, centre)]
    ax = axes_for(ax, names)
    for (label, (value, low, high)), offset in zip(found.items(), (-0.15, 0.15)):
        points, errors = ((value - centre) / unit, np.arange(len(names)) + offset), (high - low) / 2
        handles[label] = ax.errorbar(
            *points, xerr=errors / unit, fmt="o", markersize=3, **STYLES[label]
        )
    label_rows(ax, names)
    ax.set(xlabel=f"{level:.0%} interval, in plain standard errors")
    legend_above(ax, handles)
    return ax


def variance_reduction(result: Any, *model_args: Any, ax: Any = None, **options: Any) -> Any:
    """Draw a bar for the variance reduction of each quantity in an `Estimate` or a table.

    A `Posterior` or a run is summarised first, with the other arguments.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.variance_reduction(cvjax.summary(draws, logdensity))
        ```
    """
    if isinstance(result, Estimate):
        names, gains = _names(result), entries(result.variance_reduction)
    else:
        table = _table(result, model_args, options, "variance_reduction")
        names, gains = list(map(str, table.index)), table["variance_reduction"].to_numpy()
    ax = axes_for(ax, names)
    ax.barh(np.arange(len(names)), gains - 1, left=1, **STYLES["controlled"])
    label_rows(ax, names)
    ax.axvline(1, **STYLES["plain"])
    ax.set(xscale="log", xlabel="variance reduction")
    return ax


def _is_table(thing: Any) -> bool:
    """Whether this is a summary table, and not, say, a data frame of draws."""
    columns = list(map(str, getattr(thing, "columns", ())))
    return any(re.fullmatch(r"mean|variance_reduction|q[\d.e-]+|hdi_.*%", x) for x in columns)


def _table(
    source: Any, arguments: tuple[Any, ...], options: dict[str, Any], needs: str = ""
) -> Any:
    if isinstance(source, Posterior):
        if arguments:
            raise TypeError("A `Posterior` holds its model, so pass it alone.")
        source = source.summary(**options)
    elif not _is_table(source) or arguments or options:
        source = summary(source, *arguments, **options)
    if needs and needs not in source:
        raise ValueError(f"This needs the column `{needs}`, so summarise with `kind='all'`.")
    return source


def _by_name(given: Any) -> dict[Any, Any]:
    """The tables to overlay, by name. A list or dictionary of anything else is a single run."""
    named = dict(given) if type(given) is dict else {}
    if isinstance(given, list | tuple):
        named = {f"table {place + 1}": x for place, x in enumerate(given)}
    several = named and all(_is_table(x) or isinstance(x, Posterior) for x in named.values())
    return named if several else {None: given}


def _with_interval(source: Any, options: dict[str, Any]) -> dict[str, Any]:
    if _is_table(source):
        return {}
    asked: Mapping[str, Any] = (source._table if isinstance(source, Posterior) else {}) | options
    has_one = (
        asked.get("hdi_prob")
        or asked.get("kind") == "stats"
        or np.size(asked.get("quantiles", 0)) > 1
    )
    return options if has_one else options | {"quantiles": [0.05, 0.5, 0.95]}


def _marks(table: Any) -> tuple[list[str], str, str]:
    """The columns to mark along the interval, the centre's column, and the interval's label."""

    def levels(pattern: str) -> list[tuple[float, str]]:
        found = (re.fullmatch(pattern, str(name)) for name in table.columns)
        return sorted((float(x[1]), x[0]) for x in found if x)

    ends, quantiles = levels(r"hdi_([\d.e-]+)%"), levels(r"q([\d.e-]+)")
    if len(marks := ends or quantiles) < 2:
        raise ValueError(
            "This needs a table with an interval, as from `cvjax.summary(..., hdi_prob=0.9)` or "
            "`cvjax.summary(..., quantiles=[0.05, 0.5, 0.95])`."
        )
    (low, first), (high, _) = marks[0], marks[-1]
    what = f"{high - low:g}% highest density" if ends else f"{low:g}% to {high:g}%"
    centre = next((name for name in ("q50", "mean") if name in table), first)
    return [name for _, name in marks], centre, what


def _names(result: Estimate) -> list[str]:
    return Layout.of(result.value, 0).names("f")
