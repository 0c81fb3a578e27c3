"""Which of the files that Stan left make up one run."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from cvjax._runtime.alarms import SampleWarning, listed, warn
from cvjax._runtime.limits import require_bytes
from cvjax.interop._stan_columns import in_listed_order
from cvjax.interop._stan_csv import (
    DeadChainError,
    NotStanError,
    Table,
    count_of,
    diagnostic_columns,
    read_table,
    text_size,
)

# Peak memory for each byte of text, up to and including a summary of every column.
_BYTES_PER_CHARACTER = 8


def is_cmdstan(source: Any) -> bool:
    """Whether `source` is a fit, a list of paths, or a path that is not a trace of ArviZ's."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(x, str | os.PathLike) for x in source)
    if not isinstance(source, str | os.PathLike):
        return is_fit(source)
    path = Path(source).expanduser()
    if path.is_dir():
        markers = "zarr.json", ".zgroup"
        return path.suffix != ".zarr" and not any((path / name).exists() for name in markers)
    return _is_csv(path)


def is_fit(source: Any) -> bool:
    return hasattr(type(source), "stan_variables")


def _is_csv(path: Path) -> bool:
    return path.name.lower().endswith((".csv", ".csv.gz", ".tsv"))


def read_tables(source: Any) -> tuple[list[Table], list[Table]]:
    """The output files in the order of their chains, and the diagnostic files."""
    sources = [source] if isinstance(source, str | os.PathLike) else source
    named: dict[Path, bool] = {}
    for path in (Path(x).expanduser() for x in sources):
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
        inside = sorted(p for p in path.iterdir() if _is_csv(p)) if path.is_dir() else [path]
        named |= {p.resolve(): not path.is_dir() for p in inside if p.is_file()}
    tables, dead, others = _read(named)
    # A chain that died at once leaves an empty file, which only its name gives away.
    kinds = {_without_digits(table.path) for table in tables}
    dead += [p for p in others if not p.stat().st_size and _without_digits(p) in kinds]
    if not (outputs := [table for table in tables if not table.coordinates]):
        causes = [*map(str, others.values()), *(f"{path} holds no draws." for path in dead)]
        where = listed([str(x) for x in sources])
        lack = f"There is no run of Stan's sampler in {where}."
        if tables:
            lack = "These are diagnostic files alone. Pass CmdStan's output files too."
        raise ValueError(" ".join([*causes[:2], lack]))
    if dead:
        names = listed([path.name for path in dead])
        warn(f"The chain in {names} died before its first draw, and is left out.", SampleWarning)
    outputs.sort(key=lambda x: (count_of(x, "id", 0), len(x.path.name), x.path.name))
    _require_whole_diagnostics(outputs)
    _require_one_run(outputs, chosen=all(named.values()))
    if not (dead or all(named.values())):
        _warn_of_missing_chains(outputs)
    columns = in_listed_order(outputs[0].columns)
    return [x.in_order(columns) for x in outputs], [x for x in tables if x.coordinates]


def _read(named: dict[Path, bool]) -> tuple[list[Table], list[Path], dict[Path, Exception]]:
    """Return the tables, the files of dead chains, and an error for each file that is not Stan's.

    A folder may hold other tables, such as a summary. A file that the user named must be Stan's.
    """
    needed = _BYTES_PER_CHARACTER * sum(map(text_size, named))
    require_bytes(needed, "Reading these files", "Thin the run, or pass fewer chains.")
    tables, dead, others = [], [], {}
    for path, by_name in named.items():
        try:
            tables.append(read_table(path))
        except DeadChainError:
            dead.append(path)
        except NotStanError as error:
            if by_name and path.stat().st_size:
                raise
            others[path] = error
    return tables, dead, others


def _without_digits(path: Path) -> str:
    return re.sub(r"\d", "", path.name)


def _require_whole_diagnostics(outputs: list[Table]) -> None:
    """Refuse a diagnostic file that lost a column, and so looks like a second output file."""
    for columns, table in {frozenset(table.columns): table for table in outputs}.items():
        own = {name for name in columns if not name.endswith("__")}
        for other in outputs:
            names = [x[2:] for x in own - set(other.columns) if x.startswith(("p_", "g_"))]
            # Momenta and gradients are two thirds of the columns, and at least half with one lost.
            if names and 2 * len(names) >= len(own) and table.matches(other):
                odd = sorted(own ^ set(diagnostic_columns(names)))
                raise ValueError(
                    f"{table.path} is a diagnostic file that has lost or gained a column: "
                    f"{listed(odd)}. Use the file that CmdStan wrote."
                )


def _require_one_run(outputs: list[Table], chosen: bool) -> None:
    """Refuse or warn of files from several runs. `chosen` says that the user named each file.

    Chains of one run that were started one by one differ in seed, and may all have the `id` 1.
    """

    def kinds(*names: str) -> int:
        return len({tuple(x.settings.get(n) for n in names) for x in outputs if x.settings})

    ids = Counter(count_of(table, "id", 0) for table in outputs)
    # With `num_chains`, one process can write its own `id` into every file.
    together = max(count_of(table, "num_chains", 1) for table in outputs)
    repeated = max(ids.values()) > together and (len(ids) > 1 or together > 1)
    # CmdStanPy and CmdStanR put the time of the run in each name.
    times = {tuple(re.findall(r"-(\d{12,14})(?!\d)", table.path.name)) for table in outputs}
    signs = {
        "columns": len({frozenset(table.columns) for table in outputs}) > 1,
        "models or data files": kinds("model", "file") > 1,
        "times in their names": len(times) > 1 and not chosen,
        "runs with the same id": repeated and not chosen,
    }
    if sign := next((sign for sign, holds in signs.items() if holds), None):
        names = listed([table.path.name for table in outputs])
        message = f"The files {names} are from more than one run: they have different {sign}."
        if signs["columns"] or not chosen:
            raise ValueError(f"{message} Pass the files of one run.")
        warn(f"{message} If the posteriors differ, the result is wrong.", SampleWarning)


def _warn_of_missing_chains(outputs: list[Table]) -> None:
    if len(outputs) < (started := max(count_of(table, "num_chains", 1) for table in outputs)):
        names = listed([table.path.name for table in outputs])
        warn(f"Stan started {started} chains, but only {names} are here.", SampleWarning)


def files_of(fit: Any) -> tuple[list[Table], list[Table]]:
    """`read_tables` for a fit. A reloaded fit forgets its diagnostic files, so look for them."""
    if not hasattr(type(fit), "num_draws_sampling"):
        raise ValueError(
            f"This fit is a {type(fit).__name__}, which is not MCMC. Pass the result of `sample`."
        )
    files = getattr(fit, "runset", None) or fit
    known = [x for x in getattr(files, "diagnostic_files", None) or () if x and os.path.exists(x)]
    outputs, diagnostics = read_tables([*files.csv_files, *known])
    if not diagnostics:
        written = {Path(table.settings.get("diagnostic_file", "")).name for table in outputs}
        for folder in {table.path.parent for table in outputs}:
            beside = (x for x in folder.iterdir() if "diagnostic" in x.name or x.name in written)
            found = _read({path: False for path in beside if _is_csv(path) and path.is_file()})[0]
            diagnostics += [x for x in found if x.coordinates and any(map(x.matches, outputs))]
    return outputs, diagnostics


def model_of(fit: Any) -> tuple[Any, Any]:
    """The executable and the data file that a fit of CmdStanPy 1 was sampled with, if it knows."""
    arguments = getattr(getattr(fit, "runset", None), "_args", None)
    path, data = getattr(arguments, "model_exe", None), getattr(arguments, "data", None)
    # A reloaded fit has here the `model` name from its CSV files, which must never be run.
    if not path or path == getattr(arguments, "model_name", path) or not os.path.isabs(path):
        return None, None
    return path, data if isinstance(data, str) and os.path.exists(data) else None
