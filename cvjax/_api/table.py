"""Ask for the estimands of a summary, and lay them out as a table."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas

from cvjax._api.estimator import Estimator
from cvjax._api.events import with_events
from cvjax._api.rows import TableRows, read_rows
from cvjax._checks.chains import rows_apart
from cvjax._checks.ess import bulk_and_tail_ess
from cvjax._checks.flaws import INVALIDATING
from cvjax._checks.rhat import rank_rhat
from cvjax._checks.superchains import nested_rhat
from cvjax._checks.tails import is_probability
from cvjax._data.kinds import Kinds
from cvjax._estimands.base import AbstractEstimand
from cvjax._estimands.circular import CircularMeansAndSds
from cvjax._estimands.distribution import Quantiles
from cvjax._estimands.interval import HighestDensity
from cvjax._estimands.moments import MeansAndSds
from cvjax._estimands.sensitivity import Sensitivities
from cvjax._inputs.layout import Layout
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._inputs.thresholds import read_levels, read_mass
from cvjax._numerics.linalg import softmax
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response
from cvjax._runtime.alarms import SampleWarning, listed, warn

Columns = dict[str, Any]
# What each field of an estimate puts before the name of its column.
_PREFIXES = {"value": "", "stderr": "mcse_", "plain": "plain_", "plain_stderr": "plain_mcse_"}
# The columns that `kind="stats"` keeps, and the default mass of its interval, which is ArviZ's.
_STATISTIC, _USUAL_MASS = re.compile(r"mean|sd|q.*|hdi_.*|(prior|likelihood)_shift"), 0.94


def tabulate(
    estimator: Estimator,
    var_names: Any,
    filter_vars: Any,
    derived: Any,
    quantiles: Any,
    sensitivity: Any,
    hdi_prob: Any,
    coords: Any,
    kind: Any,
) -> pandas.DataFrame:
    source = estimator.source
    if kind not in (None, "all", "stats", "diagnostics"):
        raise ValueError(f"`kind` must be 'all', 'stats' or 'diagnostics', not {kind!r}.")
    wanted = quantiles is not None and np.size(quantiles)
    levels = read_levels(quantiles, "quantiles").ravel() if wanted else None
    hdi_prob = _USUAL_MASS if kind == "stats" and hdi_prob is None and not wanted else hdi_prob
    mass = None if hdi_prob is None else read_mass(hdi_prob, "hdi_prob")
    terms, rows = (
        _log_terms(source, sensitivity),
        read_rows(source, var_names, filter_vars, derived, coords),
    )
    given = np.zeros(source.draws.axes) if source.log_weights is None else source.log_weights
    logs: Any = np.asarray(given, float)
    as_given, rows = rows, rows.around()
    centred, finite = _centred(rows, logs, source)

    moments, present = estimator.ask(_moments(rows, centred), centred), logs > -np.inf
    invalid = [name for name in INVALIDATING if moments.result.findings.get(name)]
    result = with_events(moments.result, estimator, rows, present)
    rhat = rank_rhat(_even_chains(centred.values, present))
    moments.alarms.append(rows_apart(rhat, present.sum(), logs[..., 0].size))
    if source.superchains:
        flat, weights = centred.values.reshape(logs.size, -1), softmax(logs.ravel())
        rhat = nested_rhat(flat, weights, len(logs), source.superchains)[0]
    columns = _within_one_turn(_moment_columns(result, rhat), as_given)
    rows = rows.around(columns["mean"])
    if kind == "diagnostics":
        raw = _even_chains(np.where(finite, rows.values, 0), present)
        columns |= dict(zip(("ess_bulk", "ess_tail"), bulk_and_tail_ess(raw)))
    replies, failed = [(moments, rows.names)], np.any(result._failed, 1)
    for estimand, names in _intervals(levels, mass):
        reply = estimator.ask(estimand, _uncentred(centred, rows, finite))
        for place, name in enumerate(names):
            columns |= _columns(reply.result, {place: name})
        replies.append((reply, rows.names))
        failed |= reply.result._failed.any(1)
    if terms is not None:
        both = centred.beside(source.quantities(terms.logs, "sensitivity"), "sensitivity")
        reply = estimator.ask(Sensitivities(2), both)
        shifts = _shift_columns(reply.result, columns["sd"], columns["mcse_sd"])
        # These are derivatives of an ordinary mean, so they do not apply to a circular one.
        columns |= {name: np.where(rows.periods > 0, np.nan, x) for name, x in shifts.items()}
        replies.append((reply, [name for name in rows.names for _ in range(2)]))
    said, flags = frozenset(), {}
    for reply, names in replies:
        said = reply.announce(names, said)
        for name, own in reply.concerned(len(rows.names)).items():
            flags[name] = own | flags.get(name, False)

    fallback = failed & (estimator.plan.response is not Response.IGNORE)
    fallback |= flags.pop("fallback", False)
    if kind == "stats":
        columns = {name: x for name, x in columns.items() if _STATISTIC.fullmatch(name)}
    if kind != "stats" or fallback.any():
        columns["fallback"] = fallback
    # Unlike `attrs`, a column survives `to_csv`.
    columns |= dict(sorted(flags.items()))
    columns = {name: np.where(finite, x, np.nan) for name, x in columns.items()}
    table = pandas.DataFrame(columns, rows.names)
    table.attrs["findings"] = sorted(said)
    if terms is not None:
        table.attrs["prior_sites"] = terms.prior
    # Add a column of text only after a failure, so that a sound table holds only numbers.
    return table.assign(failed_check=", ".join(invalid)) if invalid else table


def _moments(rows: TableRows, centred: Quantities) -> MeansAndSds:
    if not rows.periods.any():
        return MeansAndSds()
    turns = np.asarray(centred.unit) / np.where(rows.periods > 0, rows.periods, np.inf)
    return CircularMeansAndSds(2 * np.pi * turns)


def _within_one_turn(columns: Columns, rows: TableRows) -> Columns:
    """Wrap circular means to within half a turn of 0, or to [0, period) if no draw is negative."""
    at, shift = rows.periods > 0, np.zeros(len(rows.names))
    periods, signed = (
        rows.periods[at],
        (rows.values[..., at] < 0).any(tuple(range(rows.values.ndim - 1))),
    )
    shift[at] = periods * np.floor(columns["mean"][at] / periods + signed / 2)
    return columns | {name: columns[name] - shift for name in ("mean", "plain_mean")}


def _intervals(levels: Any, mass: Any) -> Iterator[tuple[AbstractEstimand, list[str]]]:
    """The estimands that were asked for, and the names of their columns."""
    if levels is not None:
        yield Quantiles(levels), [f"q{100 * level:.10g}" for level in levels]
    if mass is not None:
        yield HighestDensity(mass), [f"hdi_{50 * (1 + x * mass):.10g}%" for x in (-1, 1)]


def _centred(rows: TableRows, logs: np.ndarray, source: Source) -> tuple[Quantities, np.ndarray]:
    """The rows about their means, in units near their spreads, and which rows are finite.

    This is done in float64, so that their squares keep their digits and stay in range.
    """
    present = logs > -np.inf
    finite = np.asarray(np.isfinite(rows.values[present]).all(0))
    if not finite.all():
        bad = listed([name for name, good in zip(rows.names, finite) if not good])
        warn(f"The row of {bad} is NaN, since some draws there are NaN or infinite.", SampleWarning)
    values = np.where(finite & present[..., None], rows.values, 0)
    # Bad weights get their own message later.
    with np.errstate(invalid="ignore"):
        weights = np.nan_to_num(np.exp(logs - logs.max())).ravel()
    flat, weights = values.reshape(len(weights), -1), weights / max(weights.sum(), 1)
    given = rows.values.reshape(flat.shape)
    kinds = Kinds(rows.indicators, is_probability(given.min(0), given.max(0)))
    first = flat[weights.argmax()].copy()
    flat -= first
    offset = weights @ flat
    flat -= offset
    unit = np.ldexp(1.0, np.frexp(weights @ np.abs(flat))[1])
    values, function = (flat / unit).reshape(values.shape), source.of_sampled(rows.function)
    rest = kinds, "f", function, first + offset, unit, rows.rounding, rows.function
    return Quantities(values, Layout.of(values, logs.ndim), *rest), finite


def _uncentred(centred: Quantities, rows: TableRows, finite: np.ndarray) -> Quantities:
    """The rows for quantiles: centred only where float32 needs it, so whole numbers stay whole."""
    centre, unit = np.asarray(centred.origin), np.asarray(centred.unit)
    origin = np.where(np.abs(centre) > 64 * unit, np.round(centre / unit) * unit, 0)
    values = np.where(finite, (rows.values - origin) / unit, 0)
    return dataclasses.replace(centred, values=values, origin=origin)


def _columns(result: Estimate, names: dict[int, str]) -> Columns:
    return {
        prefix + name: np.asarray(getattr(result, field), float)[:, place]
        for field, prefix in _PREFIXES.items()
        for place, name in names.items()
    }


def _moment_columns(result: Estimate, rhat: Any) -> Columns:
    columns = _columns(result, {0: "mean", 1: "sd"})
    with np.errstate(divide="ignore", invalid="ignore"):
        gain, ess = result.variance_reduction[:, 0], (columns["sd"] / columns["mcse_mean"]) ** 2
    tails = dict(zip(("tail_k", "tail_k_sd"), np.asarray(result.tail_k, float).T))
    return columns | {"variance_reduction": gain, "r_hat": rhat, "ess": ess} | tails


def _even_chains(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Drop draws of weight zero, and cut all chains to the shortest. Other weights are ignored."""
    values, present = values.reshape(-1, *values.shape[-2:]), present.reshape(-1, present.shape[-1])
    if present.all():
        return values
    chains = [chain[kept] for chain, kept in zip(values, present) if kept.any()]
    return np.stack([chain[: min(map(len, chains))] for chain in chains])


def _log_terms(source: Source, sites: Any) -> Any:
    """The model's `LogTerms` for the argument `sensitivity`, or None if that is off."""
    is_flag = type(sites) in (bool, np.bool_)
    if sites is None or (is_flag and not sites):
        return None
    names: Any = [sites] if isinstance(sites, str) else sites
    if not (is_flag or (isinstance(names, list | tuple) and names)):
        raise TypeError(
            f"`sensitivity` must be True, or the names of the prior's sites, not {sites!r}."
        )
    if source.model.log_terms is None:
        raise ValueError(
            "`sensitivity` needs a NumPyro or PyMC run with its model, to tell the prior from the "
            "likelihood. A run that was pickled has lost its model. For any other, see "
            "`cvjax.sensitivity`."
        )
    return source.model.log_terms(None if is_flag else list(names))


def _shift_columns(result: Estimate, sd: np.ndarray, sd_error: np.ndarray) -> Columns:
    """How much the prior and the likelihood decide each mean, in sds (Kallioinen et al., 2024).

    Raise either factor to a power. At the power 1, the derivative of a mean with respect to the
    power is the quantity's covariance with the log of that factor.
    """
    unit, columns = 1 / np.where(sd > 0, sd, np.inf), {}
    shifts, errors = (x.reshape(-1, 2).T * unit for x in (result.value, result.stderr))
    for name, shift, error in zip(("prior_shift", "likelihood_shift"), shifts, errors):
        columns |= {name: shift, f"mcse_{name}": np.hypot(error, shift * sd_error * unit)}
    return columns
