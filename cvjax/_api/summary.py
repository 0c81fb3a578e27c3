"""A table of posterior means, standard deviations and quantiles."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas
from jaxtyping import PyTree

from cvjax._api.events import with_events
from cvjax._api.pipeline import Task, announce, expectations, prepare, with_function
from cvjax._api.power_scaling import log_terms, shift_columns
from cvjax._api.quantile import quantiles as controlled_quantiles
from cvjax._api.quantile import read_levels
from cvjax._api.rows import Rows, read_rows
from cvjax._checks.chains import rows_apart
from cvjax._checks.flaws import INVALIDATING
from cvjax._checks.rhat import rank_rhat
from cvjax._checks.survey import Kinds
from cvjax._checks.tails import is_probability
from cvjax._inputs.draws import read_log_weights
from cvjax._inputs.gauge import Measured
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response, on_failure
from cvjax._runtime.alarms import FallbackWarning, SampleWarning, findings, listed, warn
from cvjax.interop._any import read_run

Function = Callable[[PyTree], PyTree]


def summary(
    run: Any,
    /,
    *model_args: Any,
    var_names: str | Sequence[str] | None = None,
    filter_vars: Literal["like", "regex"] | None = None,
    derived: Mapping[str, Any] | Function | None = None,
    quantiles: float | Sequence[float] | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    key: Any = None,
    fallback: bool = True,
    sensitivity: bool | str | Sequence[str] = False,
    **model_kwargs: Any,
) -> Any:
    """A pandas table with a row for each scalar in a finished run, in the manner of ArviZ's.

    The columns are `mean`, `sd`, `mcse_mean` and `mcse_sd`; the same four with `plain_` in front;
    the `variance_reduction` of the mean; `r_hat`; `ess`, the number of independent draws that the
    controlled mean is worth; and `tail_k` and `tail_k_sd`, the tail indices of the mean and the sd.
    `fallback` is 1 where a failed check left a row with its plain estimates. If the model or its
    scores failed, a last column `failed_check` names the cause. `attrs["findings"]` lists them all.

    Args:
        run: A NumPyro `MCMC`; a trace in ArviZ's form, or its file; CmdStan's files, their folder
            or a CmdStanPy fit; plain draws; or a `cvjax.interop.Run`.
        model_args: For an `MCMC`, the model's arguments. For a trace, its PyMC or bambi model, or
            its NumPyro model and then those arguments. For plain draws, the log-density.
        var_names: The variables to report. A name that starts with `~` is left out.
        filter_vars: Read `var_names` as parts of names, or as regular expressions.
        derived: More quantities, by name: functions of one draw of the constrained variables, or
            their stored values. One function that returns a dictionary works too. All are reported,
            unless `var_names` names some of them.
        quantiles: Levels between 0 and 1. Each adds columns such as `q5`, `mcse_q5`, `plain_q5`
            and `plain_mcse_q5`.
        method: As for `estimate`.
        split: Likewise.
        key: Likewise.
        fallback: Whether a failed check of the model or its scores gives the plain estimates.
        sensitivity: For NumPyro and PyMC, add `prior_shift`, `likelihood_shift` and their `mcse_`
            columns: the derivatives of each mean with respect to a power on the prior and on the
            likelihood, in sds. Pass names to choose the sites that count as the prior.
        model_kwargs: For NumPyro, the model's keyword arguments. For Stan with no diagnostic
            files, the executable as `model`, and its `data`. For plain draws, `score`, `chains`,
            `log_weights` and `diverging`.

    Returns:
        A `pandas.DataFrame`, indexed by the names of the quantities.

    Example:
        ```python
        table = cvjax.summary(draws, logdensity, quantiles=[0.05, 0.95])
        ```
    """
    ours = {"var_names": var_names, "filter_vars": filter_vars, "derived": derived}
    ours |= {"quantiles": quantiles, "method": method, "split": split, "key": key}
    ours |= {"fallback": fallback, "sensitivity": sensitivity}
    run, ours = read_run(run, model_args, model_kwargs, ours)
    levels = None
    if np.size(ours["quantiles"] if ours["quantiles"] is not None else []):
        levels = read_levels(ours["quantiles"], "quantiles").ravel()
    terms = log_terms(run, ours["sensitivity"])
    rows = read_rows(run, ours["var_names"], ours["filter_vars"], ours["derived"])
    draws = run._sampled_draws()
    log_weights = read_log_weights(run.get("log_weights"), draws)
    logs = np.zeros(draws.axes) if log_weights is None else np.asarray(log_weights, float)
    standard, centre, unit, finite = _standardised(rows, logs)

    options = {name: ours[name] for name in ("method", "split", "key")} | {"draws": draws}
    response = on_failure(True if ours["fallback"] is None else ours["fallback"])
    # The rows' own rounding is added below, in their units.
    moments = Measured(np.stack([standard, standard**2], -1), None)
    task = prepare(moments, "f", **{**run, **options}, response=response)
    function = rows.function and functools.partial(_scaled, rows.function, unit)
    task = with_function(_with_inputs(task, targets=2, kinds=_kinds(rows)), function)
    result, alarms = expectations(task)
    columns = _moment_columns(result, centre, unit, rows.names)
    invalid = [name for name in INVALIDATING if result.findings.get(name)]
    if not invalid:
        columns = with_events(columns, task, run, rows, logs > -np.inf)
    if rows.rounding:
        columns = _no_finer_than(columns, rows.rounding.of_moments())
    columns["r_hat"] = _rhat(standard, logs > -np.inf)
    alarms.append(rows_apart(columns["r_hat"], (logs > -np.inf).sum(), logs[..., 0].size))
    with np.errstate(divide="ignore", invalid="ignore"):
        columns["ess"] = (columns["sd"] / columns["mcse_mean"]) ** 2
    columns["tail_k"], columns["tail_k_sd"] = np.asarray(result.tail_k, float).T
    if levels is not None:
        found, more = _quantile_columns(task, rows, levels, centre, unit, finite, bool(invalid))
        columns, alarms = columns | found, [*alarms, *more]
    if terms is not None:
        sd = np.array([columns["sd"], columns["mcse_sd"]]) / unit
        found, more = shift_columns(task, run, terms, standard, *sd)
        columns, alarms = columns | found, [*alarms, *more]
    failed = np.asarray(result._failed)[:, 0]
    announce(task, failed, alarms, rows.names)

    columns["fallback"] = failed & (response is not Response.IGNORE)
    table = pandas.DataFrame(
        {n: np.where(finite, x, np.nan) for n, x in columns.items()}, rows.names
    )
    table.attrs["findings"] = sorted(name for name, holds in findings(alarms).items() if holds)
    if terms is not None:
        table.attrs["prior_sites"] = terms.prior
    # Only then is there a column of text, since programs treat a sound table as numbers.
    return table.assign(failed_check=", ".join(invalid)) if invalid else table


def _with_inputs(task: Task, **changes: Any) -> Task:
    return task._replace(inputs=dataclasses.replace(task.inputs, **changes))


def _kinds(rows: Rows) -> Kinds:
    """The survey sees standardised values, in which it cannot know an event or a probability."""
    flat = rows.values.reshape(-1, len(rows.names))
    bounded = is_probability(flat.min(0), flat.max(0))
    return Kinds(np.repeat(rows.indicators, 2), np.repeat(bounded, 2))


def _standardised(rows: Rows, log_weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values about their mean, in a unit near their spread; those two; and which are finite.

    This is done in float64, so that their squares keep their digits and stay in range.
    """
    present = log_weights > -np.inf
    finite = np.asarray(np.isfinite(rows.values[present]).all(0))
    if not finite.all():
        bad = listed([name for name, good in zip(rows.names, finite) if not good])
        warn(f"The row of {bad} is NaN, since some draws there are NaN or infinite.", SampleWarning)
    values = np.where(finite & present[..., None], rows.values, 0)
    # Bad weights get their own message later.
    with np.errstate(invalid="ignore"):
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max())).ravel()
    flat, weights = values.reshape(len(weights), -1), weights / max(weights.sum(), 1)
    first = flat[weights.argmax()].copy()
    flat -= first
    offset = weights @ flat
    flat -= offset
    unit = np.ldexp(1.0, np.frexp(weights @ np.abs(flat))[1])
    return (flat / unit).reshape(values.shape), first + offset, unit, finite


def _moment_columns(
    result: Estimate, centre: np.ndarray, unit: np.ndarray, names: list[str]
) -> dict[str, np.ndarray]:
    ours, plain = _moments(result.value, result.stderr), _moments(result.plain, result.plain_stderr)
    if (lost := (ours["sd"] == 0) & (plain["sd"] > 0)).any():
        which = listed([name for name, flag in zip(names, lost) if flag])
        warn(
            f"The controlled variance of {which} is not positive. Its plain `sd` is used.",
            FallbackWarning,
        )
        ours |= {name: np.where(lost, plain[name], ours[name]) for name in ("sd", "mcse_sd")}
    both = ours | {f"plain_{name}": x for name, x in plain.items()}
    both = {n: x * unit + centre * (n in ("mean", "plain_mean")) for n, x in both.items()}
    return both | {"variance_reduction": _gain(plain["mcse_mean"], ours["mcse_mean"])}


def _no_finer_than(columns: dict[str, np.ndarray], floor: Any) -> dict[str, np.ndarray]:
    columns = {n: np.maximum(x, floor) if "mcse" in n else x for n, x in columns.items()}
    return columns | {"variance_reduction": _gain(columns["plain_mcse_mean"], columns["mcse_mean"])}


def _gain(plain: np.ndarray, ours: np.ndarray) -> np.ndarray:
    neither = plain == ours
    return ((plain + neither) / (ours + neither)) ** 2


def _moments(value: Any, stderr: Any) -> dict[str, np.ndarray]:
    """From the first two moments about a point near the mean."""
    (mean, square), (mean_error, square_error) = (np.asarray(x, float).T for x in (value, stderr))
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    # The errors of the two moments may be correlated, so they add as if fully so.
    sd_error = (square_error + 2 * np.abs(mean) * mean_error) / np.where(sd > 0, 2 * sd, 1)
    return {"mean": mean, "sd": sd, "mcse_mean": mean_error, "mcse_sd": sd_error}


def _rhat(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """On as many draws of each chain as the shortest has. It takes no account of weights."""
    values, present = values.reshape(-1, *values.shape[-2:]), present.reshape(-1, present.shape[-1])
    if present.all():
        return rank_rhat(values)
    chains = [chain[kept] for chain, kept in zip(values, present) if kept.any()]
    return rank_rhat(np.stack([chain[: min(map(len, chains))] for chain in chains]))


def _quantile_columns(
    task: Task,
    rows: Rows,
    levels: Any,
    centre: Any,
    unit: Any,
    finite: np.ndarray,
    invalid: bool,
) -> tuple[dict[str, np.ndarray], list[Any]]:
    # An origin is taken out only where float32 needs it, so that whole numbers stay whole.
    origin = np.where(np.abs(centre) > 64 * unit, np.round(centre / unit) * unit, 0)
    values = np.where(finite, (rows.values - origin) / unit, 0).astype(task.inputs.values.dtype)
    task = _with_inputs(task, values=values, value_origin=None, targets=1)
    result, alarms = controlled_quantiles(task, levels, invalid)
    fields = result.value, result.stderr, result.plain, result.plain_stderr
    parts = [np.asarray(x, float).T * unit for x in fields]
    if rows.rounding:
        parts[1::2] = np.maximum(parts[1::2], rows.rounding.of_quantiles(levels).T)
    columns = {}
    for level, value, stderr, plain, plain_stderr in zip(levels, *parts):
        name = f"q{100 * level:.10g}"
        columns |= {name: value + origin, f"mcse_{name}": stderr, f"plain_{name}": plain + origin}
        columns[f"plain_mcse_{name}"] = plain_stderr
    return columns, alarms


def _scaled(function: Function, unit: np.ndarray, draw: PyTree) -> Any:
    return function(draw) / unit
