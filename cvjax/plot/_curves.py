"""Pictures of one quantity."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._api.posterior import Posterior, for_one_question
from cvjax._api.reading import read_draws_or_run
from cvjax._api.rows import read_rows
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import softmax
from cvjax._results.estimate import Estimate
from cvjax._runtime.alarms import listed, redirected
from cvjax._runtime.limits import require_known_options
from cvjax.plot._shared import STYLES, VERBATIM, axes_for, bands

_OF_DRAWS = "score", "chains", "log_weights", "diverging", "superchains", "period"
_OF_ESTIMATES = "method", "split", "key", "fallback"
# A curve ends where this many draws lie beyond it, so that neither tail counts as rare.
_BEYOND = 16


def density(
    f: Any,
    draws: PyTree,
    logdensity: Any = None,
    *,
    index: int = 0,
    points: int = 80,
    level: float = 0.95,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the controlled density of one quantity, with its band, over a histogram of the draws.

    The quantity is entry `index` of the flattened output of `f`. The band is a pointwise confidence
    interval at each of the `points`. The other arguments are those of `cvjax.estimate`, but `draws`
    may also be a `Posterior`, and `f` the name of a row of the summary.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.density(jnp.exp, draws, logdensity, index=0)
        ```
    """
    posterior = _posterior(draws, logdensity, options)
    entry = _entry(posterior, f, index)
    grid = entry.grid(points)
    value, low, high = bands(posterior.density(entry.f, grid), level)["controlled"]
    ax, reach = axes_for(ax), (grid[-1] - grid[0]) / 8
    edges = np.linspace(
        max(grid[0] - reach, entry.values.min()), min(grid[-1] + reach, entry.values.max()), 41
    )
    heights = np.histogram(entry.values, edges, weights=entry.weights)[0] / np.diff(edges)
    ax.stairs(heights, edges, fill=True, alpha=0.3, label="draws", **STYLES["plain"])
    ax.plot(grid, value, label="controlled", linewidth=1, **STYLES["controlled"])
    ax.fill_between(grid, low.clip(0), high, alpha=0.3, linewidth=0, **STYLES["controlled"])
    ax.set_xlabel(entry.name, **VERBATIM)
    ax.set_ylabel("density")
    ax.legend(frameon=False)
    return ax


def distribution(
    f: Any,
    draws: PyTree,
    logdensity: Any = None,
    *,
    index: int = 0,
    points: int = 15,
    level: float = 0.95,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw one quantity's distribution function, plain and controlled, each with its band.

    The arguments are those of `density`.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.distribution(jnp.exp, draws, logdensity, index=0)
        ```
    """
    posterior = _posterior(draws, logdensity, options)
    entry = _entry(posterior, f, index)
    grid = entry.grid(points)
    found, ax = bands(posterior.probability(entry.f, below=grid), level), axes_for(ax)
    for label, (value, low, high) in found.items():
        ax.plot(grid, value, label=label, linewidth=1, **STYLES[label])
        ax.fill_between(grid, low.clip(0), high.clip(0, 1), alpha=0.3, linewidth=0, **STYLES[label])
    ax.set_xlabel(entry.name, **VERBATIM)
    ax.set_ylabel("probability below")
    ax.legend(frameon=False)
    return ax


def running(
    f: Any,
    draws: PyTree,
    logdensity: Any = None,
    *,
    index: int = 0,
    points: int = 9,
    level: float = 0.95,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the estimate of one quantity's mean as the draws accumulate, from a fifth to all.

    Each of the `points` is a whole estimate that sees no later draw. The other arguments are
    those of `density`.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.running(jnp.sin, draws, logdensity, method=cvjax.Polynomial(2))
        ```
    """
    posterior = _posterior(draws, logdensity, options)
    entry, source = _entry(posterior, f, index), posterior._estimator.source
    axes = source.draws.axes
    lengths = np.unique(np.linspace(max(axes[-1] / 5, 2), axes[-1], points).astype(int))
    logs = np.zeros(axes, np.float32) if source.log_weights is None else source.log_weights

    def up_to(length: int) -> Estimate:
        # Masking keeps the shapes, so one compilation serves every point.
        masked = np.where(np.arange(axes[-1]) < length, logs, -np.inf)
        shorter = dataclasses.replace(source, log_weights=masked)
        return for_one_question(shorter, **posterior._settings).estimate(entry.f)

    last = up_to(axes[-1])
    with redirected(lambda *_: None):
        found = [bands(result, level) for result in (*map(up_to, lengths[:-1]), last)]
    ax = axes_for(ax)
    for label, style in STYLES.items():
        value, low, high = np.array([band[label] for band in found])[..., 0].T
        ax.plot(lengths, value, label=label, **style)
        ax.fill_between(lengths, low, high, alpha=0.25, linewidth=0, **style)
    ax.set_xlabel("draws in each chain" if len(axes) > 1 else "draws")
    ax.set_ylabel(entry.name, **VERBATIM)
    ax.legend(frameon=False)
    return ax


def _posterior(draws: Any, logdensity: Any, options: dict[str, Any]) -> Posterior:
    if isinstance(draws, Posterior):
        if logdensity is not None or options:
            raise TypeError("A `Posterior` holds its model and its settings, so pass it alone.")
        return draws
    require_known_options(options, [*_OF_DRAWS, *_OF_ESTIMATES], "a plot")
    given, settings = (
        {x: options[x] for x in names if x in options} for names in (_OF_DRAWS, _OF_ESTIMATES)
    )
    return for_one_question(read_draws_or_run(draws, logdensity, **given), **settings)


class _Entry(NamedTuple):
    """One quantity: an `f` that gives it, its name, and its values at the draws with weight."""

    f: Any
    name: str
    values: np.ndarray
    weights: np.ndarray

    def grid(self, points: int) -> np.ndarray:
        distinct = len(np.unique(self.values))
        edge = min(_BEYOND * max(float(self.weights @ self.weights), 1 / distinct), 0.24)
        levels = [max(edge, 0.004), 1 - max(edge, 0.004)]
        low, high = np.quantile(self.values, levels, weights=self.weights, method="inverted_cdf")
        return np.linspace(low, high, points)


def _entry(posterior: Posterior, f: Any, index: int) -> _Entry:
    source = posterior._estimator.source
    if isinstance(f, str):
        rows = read_rows(source, None, None, posterior._table.get("derived")).around()
        names, values = rows.names, rows.values
        places = [i for i, x in enumerate(names) if x == f or x.startswith(f"{f}[")]
        if not places:
            raise ValueError(f"There is no row {f!r}. They are {listed(names, 12)}.")
        # `rows.function` takes named variables, as a run's `f` does. For plain draws it must be
        # converted to take a draw as given.
        function = source.of_sampled(rows.function) if source.posterior is None else rows.function
        stored = rows.derived & ~rows.computed | (rows.periods > 0)
    else:
        values, _, function = source.measure(f)
        layout = Layout.of(values, len(source.draws.axes))
        names, places, stored = layout.names("f"), range(layout.size), np.zeros(layout.size, bool)
        values = layout.flatten(jax.device_get(values), source.draws.count, float)
    if not 0 <= index < len(places):
        raise ValueError(f"`index` is {index}, but `f` has {len(places)} entries.")
    place = places[index]
    column = np.asarray(values)[..., place].reshape(source.draws.axes)

    def one(draw: PyTree) -> Any:
        assert function is not None
        return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(function(draw))])[place]

    logs: Any = np.zeros(column.size) if source.log_weights is None else source.log_weights
    weights = np.asarray(softmax(np.asarray(logs, float).ravel()))  # pyright: ignore
    kept, lengths = weights > 0, source.draws.lengths
    if not np.isfinite(column.ravel()[kept]).all():
        raise ValueError(f"{names[place]} is NaN or infinite at some draws.")
    given = [x[:length] for x, length in zip(column, lengths)] if lengths else column
    return _Entry(
        one if function and not stored[place] else given,
        names[place],
        column.ravel()[kept],
        weights[kept],
    )
