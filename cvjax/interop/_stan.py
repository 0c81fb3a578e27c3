"""CmdStan's output, with scores from its diagnostic files.

After the sampler's own columns, a diagnostic file has the unconstrained position, the momentum and
the gradient of the potential energy. The score is minus that gradient.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cvjax._inputs.chains import padding_weights, stack_chains
from cvjax._runtime.alarms import PrecisionWarning, SampleWarning, listed, warn
from cvjax._runtime.limits import require_bytes
from cvjax.interop._run import Run
from cvjax.interop._stan_csv import (
    NotStanError,
    Table,
    expected_rows,
    read_table,
    text_size,
    warmup_rows,
)

_HOW = (
    "The scores are in Stan's diagnostic files, so sample again with `output diagnostic_file=FILE` "
    "in CmdStan, `save_diagnostics=True` in CmdStanPy (`save_latent_dynamics=True` before 2.0), or "
    "`save_latent_dynamics = TRUE` in CmdStanR, and pass those files too."
)
# Peak memory for each byte of text, up to and including a summary of every column.
_BYTES_PER_CHARACTER = 8


def from_cmdstan(source: Any) -> Run:
    """A run of CmdStan's NUTS or HMC. Neither the model nor a compiler is needed.

    Args:
        source: A folder, a list of CSV files, or a CmdStanPy fit. Each chain needs its output file
            and its diagnostic file, under any names. Saved warm-up is dropped.
    """
    tables = _tables(source)
    outputs = [table for table in tables if not _positions(table)]
    diagnostics = [table for table in tables if _positions(table)]
    if not outputs:
        raise ValueError("These are diagnostic files alone. Pass CmdStan's output files too.")
    if len({tuple(table.columns) for table in outputs}) > 1:
        names = listed([table.path.name for table in outputs])
        raise ValueError(f"The files {names} have different columns. Pass those of one run.")
    outputs.sort(key=lambda table: int(table.settings.get("id") or 0))
    partners = [_partner(output, diagnostics) for output in outputs]
    if len({id(partner) for partner in partners}) < len(partners):
        raise ValueError("Two output files hold the same draws. Pass each chain once.")
    if spare := [d.path.name for d in diagnostics if all(d is not other for other in partners)]:
        warn(f"{listed(spare)} matches no output file, and is left out.", SampleWarning)
    chains = _without_warmup(outputs, partners)
    lengths, columns = tuple(len(output) for output, _ in chains), outputs[0].columns
    values, diagnostic = (stack_chains(list(each), lengths, "source") for each in zip(*chains))

    size = len(_positions(partners[0]))
    draws, scores = diagnostic[..., -3 * size : -2 * size].copy(), -diagnostic[..., -size:]
    _require_digits(draws, _positions(partners[0]))
    posterior, labels = _variables(columns, values)
    diverging = values[..., columns.index("divergent__")] > 0 if "divergent__" in columns else None
    weights = {} if len(set(lengths)) == 1 else {"log_weights": padding_weights(lengths)}
    run = Run(
        posterior, labels, draws=draws, score=scores, chains=True, diverging=diverging, **weights
    )
    run._separator = ","
    return run


def is_cmdstan(source: Any) -> bool:
    """Whether `source` is a fit, a list of paths, or a path that is not a trace of ArviZ's."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(x, str | os.PathLike) for x in source)
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "stan_variables")
    path = Path(source).expanduser()
    if path.is_dir():
        return path.suffix != ".zarr" and not any(
            (path / n).exists() for n in ("zarr.json", ".zgroup")
        )
    return _is_csv(path)


def _is_csv(path: Path) -> bool:
    return path.name.lower().endswith((".csv", ".csv.gz", ".tsv"))


def _tables(source: Any) -> list[Table]:
    if hasattr(source, "stan_variables"):
        files = getattr(source, "runset", None) or source
        source = [*files.csv_files, *filter(None, getattr(files, "diagnostic_files", None) or ())]
    sources: Sequence[Any] = [source] if isinstance(source, str | os.PathLike) else source
    named: dict[Path, bool] = {}
    for path in (Path(x).expanduser() for x in sources):
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
        inside = sorted(p for p in path.iterdir() if _is_csv(p)) if path.is_dir() else [path]
        named |= {p.resolve(): not path.is_dir() for p in inside if p.is_file()}
    needed = _BYTES_PER_CHARACTER * sum(map(text_size, named))
    require_bytes(needed, "Reading these files", "Thin the run, or pass fewer chains.")
    tables = []
    for path, by_name in named.items():
        try:
            tables.append(read_table(path))
        except NotStanError:
            # A folder may hold other tables, such as a summary.
            if by_name:
                raise
    if not tables:
        raise ValueError(f"There is no CmdStan output in {listed([str(x) for x in sources])}.")
    for table in tables:
        if table.settings.get("method", "sample") != "sample" or "energy__" not in table.columns:
            raise ValueError(f"{table.path} does not hold draws of Stan's NUTS or HMC.")
    return tables


def _positions(table: Table) -> list[str]:
    """Their names in a diagnostic file, found by place since a variable may be named `g_x`."""
    own = [name for name in table.columns if not name.endswith("__")]
    names = own[: len(own) // 3]
    return names if own == [prefix + n for prefix in ("", "p_", "g_") for n in names] else []


def _partner(output: Table, diagnostics: list[Table]) -> Table:
    """The diagnostic file whose sampler columns are the same, to four digits."""

    def matches(other: Table) -> bool:
        rows = min(len(output.rows), len(other.rows))
        pairs = ((output.column(n)[:rows], other.column(n)[:rows]) for n in ("lp__", "energy__"))
        same_chain = rows > 0 or output.settings.get("id") == other.settings.get("id")
        return same_chain and all(np.allclose(a, b, 1e-4, 1e-4, equal_nan=True) for a, b in pairs)

    found = sorted(filter(matches, diagnostics), key=lambda other: -len(other.rows))
    if not found:
        other = " None of those given has its rows." * bool(diagnostics)
        raise ValueError(f"{output.path} has no diagnostic file.{other} {_HOW}")
    return found[0]


def _without_warmup(outputs: list[Table], partners: list[Table]) -> list[tuple[Any, Any]]:
    chains, cut = [], []
    for output, partner in zip(outputs, partners):
        settings = output.settings or partner.settings
        start = warmup_rows(settings) if output.adapted is None else output.adapted
        stop = min(len(output.rows), len(partner.rows))
        if stop < (expected_rows(settings) or max(len(output.rows), len(partner.rows))):
            cut.append(f"{output.path.name} ({max(stop - start, 0):,} draws)")
        if not settings and output.adapted is None and np.ptp(output.column("stepsize__")) > 0:
            raise ValueError(
                f"{output.path} has lost its comments, and its step size changes, so it may hold "
                "warm-up. Use the file that CmdStan wrote."
            )
        if stop > start:
            chains.append((output.rows[start:stop], partner.rows[start:stop]))
    if not chains:
        raise ValueError("These files hold no draws after the warm-up.")
    if cut:
        warn(f"The chain in {listed(cut)} was cut off. Its whole rows are used.", SampleWarning)
    return chains


def _variables(columns: list[str], values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arrays by name, from columns such as `Sigma.2.1`, and Stan's indices, which start at 1."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for place, column in enumerate(columns):
        if not column.endswith("__"):
            name, indices = re.fullmatch(r"(.*?)((?:\.\d+)*)", column).groups()  # pyright: ignore
            entries.setdefault(name, {})[tuple(map(int, indices.split(".")[1:]))] = place
    posterior, labels = {}, {}
    for name, places in entries.items():
        labels[name] = [sorted(set(axis)) for axis in zip(*places)]
        shape = tuple(map(len, labels[name]))
        if len({len(index) for index in places}) > 1 or len(places) != np.prod(shape):
            raise ValueError(
                f"Some columns of `{name}` are missing. Use the files that CmdStan wrote."
            )
        flat = values[..., [places[index] for index in sorted(places)]]
        posterior[name] = flat.reshape(*values.shape[:2], *shape)
    return posterior, labels


def _require_digits(draws: np.ndarray, names: list[str]) -> None:
    """Warn if the step between the values that were written is over 3% of a parameter's spread."""
    flat = draws.reshape(-1, draws.shape[2])[:: max(1, draws[..., 0].size // 2000)]
    ordered, spread = np.sort(flat, 0), flat.std(0)
    gaps = np.diff(ordered, axis=0)
    coarse = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf) > 0.03 * spread
    if len(flat) >= 100 and (coarse := coarse & (spread > 0)).any():
        warn(
            f"The files have too few digits for {listed([n for n, c in zip(names, coarse) if c])}, "
            "so the error bars may be too small. Sample again with a larger `sig_figs`.",
            PrecisionWarning,
        )
