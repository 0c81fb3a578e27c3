"""CmdStan's output, with scores from its diagnostic files or from its model.

After the sampler's own columns, a diagnostic file has the unconstrained position, the momentum and
the gradient of the potential energy. The score is minus that gradient.
"""

import os
from typing import Any

import numpy as np

from cvjax._inputs.chains import padding_weights, stack_chains
from cvjax._inputs.layout import NamedDraws
from cvjax._inputs.model import Model
from cvjax._runtime.alarms import PrecisionWarning, SampleWarning, listed, warn
from cvjax.interop._run import Run
from cvjax.interop._stan_columns import (
    entry_name,
    in_listed_order,
    variable_indices,
    variable_labels,
    variable_places,
)
from cvjax.interop._stan_coordinates import in_stored_order
from cvjax.interop._stan_csv import Table, expected_rows, warmup_rows
from cvjax.interop._stan_files import files_of, is_fit, model_of, read_tables
from cvjax.interop._stan_model import Executable, open_model
from cvjax.interop._stan_scores import recover

_HOW = (
    "For the scores, pass the executable that made the run as `model`, and its `data`. Or sample "
    "again with `output diagnostic_file=FILE` in CmdStan, `save_diagnostics=True` in CmdStanPy "
    "(`save_latent_dynamics=True` before 2.0), or `save_latent_dynamics = TRUE` in CmdStanR."
)
_CONSTANTS = (
    "Stan drops constants from `lp__` in each `~` statement, so write `target += ..._lpdf(...)`. "
    "Even then it does not normalise a prior that a declared bound or constraint truncates. For "
    "`real<lower=0> s`, add `target += -normal_lccdf(0 | mu, sigma)`; for `ordered[K]` with one "
    "prior for all, `lgamma(K + 1)`. Every parameter needs a prior whose integral over its "
    "declared range is 1, and cvjax cannot check that."
)


def from_cmdstan(source: Any, model: Any = None, data: Any = None) -> Run:
    """Read the output of CmdStan's NUTS or HMC as a `Run`. Saved warm-up is dropped.

    The scores come from the `model` if you pass it, and else from the run's diagnostic files.

    Args:
        source: A folder, a list of CSV files, or a CmdStanPy fit.
        model: The executable that made the run, its `CmdStanModel`, or a BridgeStan model.
        data: For an executable, the run's data: the path of its file, or a dictionary.

    Returns:
        A `Run`, which `cvjax.summary`, `cvjax.estimate` and the others take in place of draws.

    Example:
        ```py
        run = cvjax.interop.from_cmdstan("output/", "./model", "data.json")
        ```
    """
    outputs, diagnostics = files_of(source) if is_fit(source) else read_tables(source)
    if is_fit(source) and (model is not None or data is not None or not diagnostics):
        held = model_of(source)
        model = held[0] if model is None else model
        data = held[1] if data is None and not hasattr(model, "param_unconstrain") else data
    if model is None and data is not None:
        raise TypeError("`data` is for a `model`, so pass the executable too.")
    columns = outputs[0].columns
    places = variable_places(columns)
    model = None if model is None else open_model(model, data)
    *found, density = (
        _from_diagnostics(outputs, diagnostics)
        if model is None
        else _from_model(outputs, model, data)
    )
    names, lengths = list(map(entry_name, found[0])), tuple(map(len, found[1]))
    values, draws, scores = (stack_chains(each, lengths, "source") for each in found[1:])
    _require_digits(draws, names)
    diverging = values[..., columns.index("divergent__")] > 0 if "divergent__" in columns else None
    weights: Any = {} if len(set(lengths)) == 1 else {"log_weights": padding_weights(lengths)}
    labels = {name: variable_labels(entries) for name, entries in variable_indices(columns).items()}
    described = Model(
        oracle=density if density and density.kept.all() else None,
        labels=labels,
        separator=",",
        flaws=density and density.flaws(names),
        unnormalised=_CONSTANTS,
    )
    return Run(
        {name: values[..., own] for name, own in places.items()},
        model=described,
        draws=NamedDraws(draws, tuple(names)),
        score=scores,
        chains=True,
        diverging=diverging,
        **weights,
    )


def _from_model(outputs: list[Table], model: Any, data: Any) -> tuple[Any, ...]:
    """The names of the coordinates; each chain's rows, positions and scores; and the `Density`."""
    file = outputs[0].settings.get("file")
    if file and data is None and isinstance(model, Executable):
        advice = "Pass that as `data`."
        if not os.path.exists(file):
            advice = (
                "It is not there now. Pass the same `data` as another file, or as the dictionary "
                "that CmdStanPy was given."
            )
        raise ValueError(f"This run was given the file {file!r}. {advice}")
    tables, chains = zip(*((x, x.rows[rows]) for x, _, rows in _after_warmup(outputs, outputs)))
    seeds = [table.settings.get("seed", "") for table in tables]
    if len({chain[:, 0].tobytes() for chain in chains}) < len(chains):
        raise ValueError("Two output files hold the same draws. Pass each chain once.")
    names, *found = recover(model, outputs[0].columns, list(chains), seeds)
    return names, list(chains), *found


def _from_diagnostics(outputs: list[Table], diagnostics: list[Table]) -> tuple[Any, ...]:
    """Like `_from_model`, with no density."""
    partners = [_partner(output, diagnostics) for output in outputs]
    if len({id(partner) for partner in partners}) < len(partners):
        raise ValueError("Two output files hold the same draws. Pass each chain once.")
    if len({frozenset(partner.coordinates) for partner in partners}) > 1:
        raise ValueError("The diagnostic files have different columns. Pass those of one run.")
    if spare := [d.path.name for d in diagnostics if all(d is not other for other in partners)]:
        warn(f"{listed(spare)} matches no output file, and is left out.", SampleWarning)
    names, chains = in_listed_order(list(partners[0].coordinates)), _after_warmup(outputs, partners)
    values, positions, scores = [], [], []
    for output, partner, rows in chains:
        position, gradient = np.transpose([partner.coordinates[name] for name in names])
        values.append(output.rows[rows])
        positions.append(partner.rows[rows, position])
        scores.append(-partner.rows[rows, gradient])
    names = in_stored_order(
        names, np.concatenate(positions), outputs[0].columns, np.concatenate(values)
    )
    return names, values, positions, scores, None


def _partner(output: Table, diagnostics: list[Table]) -> Table:
    found = [table for table in diagnostics if table.matches(output)]
    if not found:
        other = " None of the diagnostic files given matches its draws." * bool(diagnostics)
        raise ValueError(f"{output.path} has no diagnostic file.{other} {_HOW}")
    # A large `lp__` matches in every chain to four digits, so take the closest file.
    return min(found, key=lambda table: (table.distance(output), -len(table.rows)))


def _after_warmup(outputs: list[Table], partners: list[Table]) -> list[tuple[Table, Table, slice]]:
    chains, cut = [], []
    for output, partner in zip(outputs, partners):
        described = output if output.settings else partner
        start = warmup_rows(described) if output.adapted is None else output.adapted
        stop = min(len(output.rows), len(partner.rows))
        if stop < (expected_rows(described) or max(len(output.rows), len(partner.rows))):
            cut.append(f"{output.path.name} ({max(stop - start, 0):,} draws)")
        sizes = output.column("stepsize__")
        if not described.settings and output.adapted is None and (sizes != sizes[:1]).any():
            raise ValueError(
                f"{output.path} has lost its comments, and its step size changes, so it may hold "
                "warm-up. Use the file that CmdStan wrote."
            )
        if stop > start:
            chains.append((output, partner, slice(start, stop)))
    if not chains:
        raise ValueError("These files hold no draws after the warm-up.")
    if cut:
        warn(
            f"The chain in {listed(cut)} was cut off. Only its complete rows are used.",
            SampleWarning,
        )
    return chains


def _require_digits(draws: np.ndarray, names: list[str]) -> None:
    """Warn if the step between the values that were written is over 3% of a parameter's spread."""
    flat = draws.reshape(-1, draws.shape[2])[:: max(1, draws[..., 0].size // 2000)]
    with np.errstate(all="ignore"):
        gaps, spread = np.diff(np.sort(flat, 0), axis=0), flat.std(0)
    coarse = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf) > 0.03 * spread
    if len(flat) >= 100 and (coarse := coarse & (spread > 0)).any():
        warn(
            f"The files have too few digits for {listed([n for n, c in zip(names, coarse) if c])}, "
            "which widens their error bars. Sample again with a larger `sig_figs`.",
            PrecisionWarning,
        )
