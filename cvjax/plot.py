"""Pictures, with Matplotlib. Each function draws on `ax`, or on a new one, and returns it."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from cvjax._api.estimate import estimate
from cvjax._api.quantile import probability
from cvjax._inputs.draws import per_draw, read_draws, read_log_weights
from cvjax._inputs.layout import Layout
from cvjax._results.estimate import Estimate, confidence_interval
from cvjax._results.table import entries
from cvjax._runtime.alarms import redirected
from cvjax._runtime.extras import import_extra
from cvjax.evidence import Evidence

__all__ = [
    "distribution",
    "forest",
    "intervals",
    "running",
    "thermodynamic",
    "training",
    "variance_reduction",
]

_STYLES = {"plain": {"color": "0.55"}, "controlled": {"color": "C0"}}
# Users' names are plain text. Matplotlib would read `$25k-$50k` as mathematics.
_VERBATIM = {"parse_math": False, "usetex": False}


def intervals(result: Estimate, level: float = 0.95, *, ax: Any = None) -> Any:
    """Plain and controlled intervals, in units of the plain error around the controlled value.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.intervals(cvjax.estimate(jnp.sin, draws, logdensity))
        ```
    """
    names = _names(result)
    ax, rows = _axes(ax, len(names)), np.arange(len(names))
    centre, unit = entries(result.value), entries(result.plain_stderr)
    unit = np.where(unit > 0, unit, 1)
    for (label, (value, low, high)), offset in zip(_bands(result, level).items(), (-0.15, 0.15)):
        errors = (high - low) / 2 / unit
        ax.errorbar(
            (value - centre) / unit,
            rows + offset,
            xerr=errors,
            fmt="o",
            markersize=3,
            label=label,
            **_STYLES[label],
        )
    labels = [f"{name} = {value:.4g}" for name, value in zip(names, centre)]
    ax.set_yticks(rows, labels, **_VERBATIM)
    ax.set(xlabel=f"{level:.0%} interval, in plain standard errors", ylim=(len(rows) - 0.5, -1.3))
    ax.legend(ncols=2, loc="upper center", frameon=False)
    return ax


def variance_reduction(result: Any, *, ax: Any = None) -> Any:
    """A bar for each quantity of an `Estimate`, or of a table from `cvjax.summary`.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.variance_reduction(cvjax.summary(draws, logdensity))
        ```
    """
    is_table = hasattr(result, "index")
    names = list(result.index) if is_table else _names(result)
    gains = (
        np.asarray(result.variance_reduction) if is_table else entries(result.variance_reduction)
    )
    ax, rows = _axes(ax, len(names)), np.arange(len(names))
    ax.barh(rows, gains - 1, left=1, **_STYLES["controlled"])
    ax.set_yticks(rows, names, **_VERBATIM)
    ax.axvline(1, **_STYLES["plain"])
    ax.set(xscale="log", xlabel="variance reduction", ylim=(len(names) - 0.5, -0.5))
    return ax


def running(
    f: Any,
    draws: PyTree,
    logdensity: Any = None,
    *,
    index: int = 0,
    points: int = 9,
    level: float = 0.95,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The estimate of flat entry `index` as the draws accumulate, from a fifth of them to all.

    Each of the `points` is a whole estimate that sees no later draw. The other arguments are
    those of `cvjax.estimate`.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.running(jnp.sin, draws, logdensity, method=cvjax.Polynomial(2))
        ```
    """
    axes = read_draws(draws, chains).axes
    lengths = np.unique(np.linspace(max(axes[-1] / 5, 2), axes[-1], points).astype(int))
    weights = np.zeros(axes, np.float32) if log_weights is None else np.asarray(log_weights)

    def up_to(length: int) -> Estimate:
        # Masking keeps the shapes, so one compilation serves every point.
        masked = np.where(np.arange(axes[-1]) < length, weights, -np.inf)
        return estimate(f, draws, logdensity, chains=chains, log_weights=masked, **options)

    last = up_to(axes[-1])
    if not 0 <= index < len(_names(last)):
        raise ValueError(f"`index` is {index}, but `f` has {len(_names(last))} entries.")
    with redirected(lambda *_: None):
        bands = [_bands(result, level) for result in (*map(up_to, lengths[:-1]), last)]
    ax = _axes(ax)
    for label, style in _STYLES.items():
        value, low, high = np.array([band[label] for band in bands])[..., index].T
        ax.plot(lengths, value, label=label, **style)
        ax.fill_between(lengths, low, high, alpha=0.25, linewidth=0, **style)
    ax.set_xlabel("draws in each chain" if chains else "draws")
    ax.set_ylabel(_names(last)[index], **_VERBATIM)
    ax.legend(frameon=False)
    return ax


def forest(table: Any, *, ax: Any = None) -> Any:
    """Each row's median and interval, from a `cvjax.summary` with at least two `quantiles`.

    The interval runs between the outermost quantiles. A bar at each end and at the median spans two
    Monte Carlo errors either way, and grey crosses are the plain estimates.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.forest(cvjax.summary(draws, logdensity, quantiles=[0.05, 0.5, 0.95]))
        ```
    """
    names = [name for name in getattr(table, "columns", ()) if re.fullmatch(r"q[\d.e-]+", name)]
    if len(names) < 2:
        raise ValueError(
            "This needs a table from `cvjax.summary(..., quantiles=[0.05, 0.5, 0.95])`."
        )
    names.sort(key=lambda name: float(name[1:]))
    ax, rows, style = _axes(ax, len(table)), np.arange(len(table)), _STYLES["controlled"]
    label = f"{names[0][1:]}% to {names[-1][1:]}%"
    ax.hlines(rows, table[names[0]], table[names[-1]], linewidth=1, label=label, **style)
    for place, name in enumerate(names):
        first, errors = place == 0, 2 * table[f"mcse_{name}"]
        ax.barh(rows, 2 * errors, 0.5, table[name] - errors, color="C1", label="2 errors" * first)
        ax.plot(table[name], rows, "o" if name == "q50" else "|", markersize=4, **style)
        ax.plot(
            table[f"plain_{name}"],
            rows + 0.3,
            "x",
            markersize=4,
            label="plain" * first,
            **_STYLES["plain"],
        )
    ax.set_yticks(rows, list(table.index), **_VERBATIM)
    ax.use_sticky_edges = False
    ax.set(ylim=(len(rows) - 0.4, -1.4))
    ax.legend(ncols=3, loc="upper center", frameon=False)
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
    """The distribution function of flat entry `index`, plain and controlled, each with its band.

    The bands hold at each of the `points` alone. The other arguments are those of `cvjax.estimate`.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.distribution(jnp.exp, draws, logdensity, index=0)
        ```
    """
    arrays = read_draws(draws, options.get("chains", False))
    values = per_draw(f, "f", arrays)
    output = Layout.of(values, len(arrays.axes))
    if not 0 <= index < output.size:
        raise ValueError(f"`index` is {index}, but `f` has {output.size} entries.")

    def entry(tree: PyTree, rows: int) -> Any:
        return output.flatten(tree, rows, jnp.result_type(float))[:, index]

    column = entry(values, arrays.count).reshape(arrays.axes)
    one = (lambda draw: entry(jax.tree.map(jnp.asarray, f(draw)), 1)[0]) if callable(f) else column
    logs = read_log_weights(options.get("log_weights"), arrays)
    weights = np.ones(arrays.count) if logs is None else np.exp(np.ravel(logs) - np.max(logs))
    # The ends leave a dozen draws outside, which is enough for an error bar.
    edge = min(max(12 * (weights @ weights) / weights.sum() ** 2, 0.01), 0.25)
    kept = weights > 0
    ends = np.quantile(
        np.ravel(column)[kept], [edge, 1 - edge], weights=weights[kept], method="inverted_cdf"
    )
    grid = np.linspace(ends[0], ends[1], points)
    bands = _bands(probability(one, draws, logdensity, below=grid, **options), level)
    ax = _axes(ax)
    for label, (value, low, high) in bands.items():
        ax.plot(grid, value, label=label, linewidth=1, **_STYLES[label])
        ax.fill_between(
            grid, low.clip(0), high.clip(0, 1), alpha=0.3, linewidth=0, **_STYLES[label]
        )
    ax.set_xlabel(output.names("f")[index], **_VERBATIM)
    ax.set_ylabel("probability below")
    ax.legend(frameon=False)
    return ax


def training(result: Any, *, ax: Any = None) -> Any:
    """The training curve of an `Estimate` or a `ControlVariate` from a network.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.training(cvjax.fit(jnp.sin, draws, logdensity, method=cvjax.Neural()))
        ```
    """
    if not result.history:
        raise ValueError(
            "This result has no training history. Only `Neural` and `Lattice` keep one."
        )
    ax = _axes(ax)
    for label in "training", "validation":
        if np.nanmax(result.history[label], initial=0) > 0:
            ax.semilogy(result.history["step"], result.history[label], label=label)
    ax.set(xlabel="step", ylabel="variance left, in standard units")
    ax.legend(frameon=False)
    return ax


def thermodynamic(result: Evidence, *, ax: Any = None) -> Any:
    """The mean log-likelihood at each temperature. Its integral is the log evidence.

    Returns:
        The Matplotlib axes.

    Example:
        ```py
        cvjax.plot.thermodynamic(cvjax.evidence.thermodynamic(draws, t, loglikelihood, logprior))
        ```
    """
    if len(result.terms) != len(result.temperatures):
        raise ValueError("This needs the result of `cvjax.evidence.thermodynamic`.")
    ax, temperatures = _axes(ax), np.asarray(result.temperatures)
    ax.plot(temperatures, result.plain_terms, "x", label="plain", **_STYLES["plain"])
    errors = 2 * np.asarray(result.term_stderr)
    ax.errorbar(
        temperatures, result.terms, errors, fmt=".-", label="controlled", **_STYLES["controlled"]
    )
    decades = 10 ** np.arange(np.ceil(np.log10(temperatures[1])), 1)
    ax.set_xscale("symlog", linthresh=decades[0])
    ax.set_xticks([0, *decades])
    ax.set(xlabel="temperature", ylabel="mean log-likelihood", xlim=(-temperatures[1] / 4, 1.2))
    ax.legend(frameon=False)
    return ax


def _axes(ax: Any, rows: int | None = None) -> Any:
    if ax is not None:
        return ax
    size = 6.4, 3.6 if rows is None else min(1.4 + 0.3 * rows, 40)
    return import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def _names(result: Estimate) -> list[str]:
    if not isinstance(result, Estimate):
        raise TypeError(
            f"This needs the result of `cvjax.estimate`, not a {type(result).__name__}."
        )
    return Layout.of(result.value, 0).names("f")


def _bands(result: Estimate, level: float) -> dict[str, list[np.ndarray]]:
    """The value and the ends of the interval, for each kind of estimate."""
    plain = confidence_interval(result.plain, result.plain_stderr, result.plain_dof, level)
    both = {"plain": (result.plain, *plain), "controlled": (result.value, *result.interval(level))}
    return {label: list(map(entries, band)) for label, band in both.items()}
