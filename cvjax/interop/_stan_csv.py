"""Read one of CmdStan's CSV files, even if gzipped or saved again by an editor or spreadsheet."""

import contextlib
import csv
import dataclasses
import functools
import gzip
import itertools
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

# The text that is parsed at once, in characters.
_CHUNK = 2**23
_SETTING = re.compile(r'#\s*(\w+)\s*= *([^,;"\t\n]*)')
# Limits that no real run comes near. Lengths are in characters.
MOST_COLUMNS, LONGEST_LINE, LONGEST_FIELD = 2_000_000, 2**26, 10_000
# Digits pack about threefold. Past its first 64 MB, a gzip file may expand this many times.
MOST_EXPANSION = 100
# The header must come within this many lines.
_LONGEST_PREFACE = 500
_DAMAGE = gzip.BadGzipFile, zlib.error
_SAMPLER = {"lp__", "stepsize__", "energy__"}
# What spreadsheets and R write for a value that is not a finite number.
_NOT_A_NUMBER = re.compile(r"#[A-Z/0]+[!?]?|\bNA\b|Err:\d+")


class NotStanError(ValueError):
    """The file was not written by Stan's sampler."""


class DeadChainError(ValueError):
    """Stan began the file, which breaks off before the end of its header."""


@dataclasses.dataclass
class Table:
    """The rows of a file, saved warm-up included.

    Attributes:
        settings: From the comments above the header.
        adapted: How many rows stand before the comment that ends the warm-up, if there is one.
        finished: Whether the comment with the elapsed time follows the rows.
    """

    path: Path
    columns: list[str]
    settings: dict[str, str]
    rows: np.ndarray
    adapted: int | None = None
    finished: bool = False

    def column(self, name: str) -> np.ndarray:
        return self.rows[:, self.columns.index(name)]

    def in_order(self, columns: list[str]) -> "Table":
        if columns == self.columns:
            return self
        places = {name: place for place, name in enumerate(self.columns)}
        rows = self.rows[:, [places[name] for name in columns]]
        return dataclasses.replace(self, columns=columns, rows=rows)

    @functools.cached_property
    def coordinates(self) -> dict[str, tuple[int, int]]:
        """In a diagnostic file, the columns of each coordinate's position and gradient."""
        places = [place for place, name in enumerate(self.columns) if not name.endswith("__")]
        own, size = [self.columns[place] for place in places], len(places) // 3
        # With parameters `x` and `g_x`, two columns share a name. Only their order tells them
        # apart.
        if own == diagnostic_columns(own[:size]):
            return dict(zip(own, zip(places[:size], places[2 * size :])))
        place = dict(zip(own, places))
        names = [name for name in own if f"g_{name}" in place]
        if sorted(own) != sorted(diagnostic_columns(names)):
            return {}
        return {name: (place[name], place[f"g_{name}"]) for name in names}

    def matches(self, other: "Table") -> bool:
        """Whether the sampler's columns are the same, to four digits."""
        ours, theirs = self._shared(other)
        same_chain = len(ours) > 0 or self.settings.get("id") == other.settings.get("id")
        # A spreadsheet may have lost the odd number.
        known = np.isfinite(ours) & np.isfinite(theirs)
        close = np.allclose(ours[known], theirs[known], 1e-4, 1e-4)
        return same_chain and close and bool(2 * known.sum() >= known.size)

    def distance(self, other: "Table") -> float:
        with np.errstate(all="ignore"):
            return float(np.nansum(abs(np.subtract(*self._shared(other)))))

    def _shared(self, other: "Table") -> tuple[np.ndarray, ...]:
        names = [n for n in ("lp__", "energy__", "accept_stat__") if n in self.columns]
        names, rows = [n for n in names if n in other.columns], min(len(self.rows), len(other.rows))
        return tuple(np.stack([x.column(n)[:rows] for n in names], 1) for x in (self, other))


def diagnostic_columns(names: list[str]) -> list[str]:
    """The names of a diagnostic file's columns: positions, then momenta, then gradients."""
    return [prefix + name for prefix in ("", "p_", "g_") for name in names]


def text_size(path: Path) -> int:
    """The file's size in bytes once unpacked. A gzip file of several members does not record it."""
    size = os.path.getsize(path)
    if _opener(path) is open:
        return size
    total, most = 0, 2**26
    # Reading the file will say what is wrong with it.
    with contextlib.suppress(*_DAMAGE, EOFError), open(path, "rb") as raw, gzip.open(raw) as file:
        while total <= most and (piece := file.read(2**20)):
            total, most = total + len(piece), 2**26 + MOST_EXPANSION * raw.tell()
    if total > most:
        raise ValueError(f"{path} expands past the limit of {MOST_EXPANSION} times its size.")
    return total


def read_table(path: Path) -> Table:
    try:
        # Stan's names and numbers are ASCII, but a path in a comment may be in any code page.
        with _opener(path)(path, "rt", encoding="utf-8-sig", errors="replace") as file:
            return _parse(path, _lines(path, file))
    except (*_DAMAGE, EOFError) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from error


def _opener(path: Path) -> Any:
    with open(path, "rb") as file:
        return gzip.open if file.read(2) == b"\x1f\x8b" else open


def _lines(path: Path, file: IO[str]) -> Iterator[tuple[int, str]]:
    """Yield the non-empty lines, numbered. A truncated gzip stream ends like any truncated file."""
    try:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE + 1), ""), 1):
            if len(line) > LONGEST_LINE:
                raise ValueError(
                    f"{path}, line {number}: over the limit of {LONGEST_LINE:,} characters."
                )
            if line.lstrip(' \t,;"\n\x1a'):
                yield number, line
    except EOFError:
        return


def _is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start[:1] == "#" and not _NOT_A_NUMBER.match(start)


def _read_header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[Table, str, str]:
    """An empty table, the line of its header, and the delimiter."""
    settings, header, line = {}, "", "#"
    for _, line in itertools.islice(lines, _LONGEST_PREFACE):
        if "lp__" not in line and "lp__" in line.replace("\0", ""):
            raise ValueError(f"{path} is not UTF-8 text, but looks like UTF-16. Save it as UTF-8.")
        # In the table of `stansummary`, `lp__` names a row of numbers.
        if not _is_comment(line) and re.search(r"\blp__\b(?![\"\s,;|]+[-\d.])", line):
            header = line
            break
        if found := _SETTING.search(line[:LONGEST_FIELD]):
            settings.setdefault(found[1], found[2].replace("(Default)", "").strip())
    is_stans, method = settings.keys() & {"stan_version_major", "model"}, settings.get("method", "")
    # The file may break off inside this word.
    if is_stans and not "sample (Default)".startswith(method):
        raise NotStanError(f"{path} is the output of Stan's `{method}`, which is not MCMC.")
    if is_stans and (not line.endswith("\n") or _is_comment(line)) and not next(lines, None):
        raise DeadChainError(f"{path} breaks off before its first draw.")
    if is_stans and not header:
        raise ValueError(f"{path} has Stan's comments, but its header has no column `lp__`.")
    if not header:
        raise NotStanError(f"{path} is not CmdStan output: it has no header with `lp__`.")
    delimiter = max(",;\t|", key=header.count)
    columns = [name.strip() for name in _cells(path, "the header", header, delimiter)]
    while columns and not columns[-1]:
        columns.pop()
    if missing := sorted(_SAMPLER - set(columns)):
        raise NotStanError(
            f"{path} does not hold draws of Stan's NUTS or HMC: it lacks {missing[0]}."
        )
    if "\ufffd" in header:
        raise ValueError(f"The header of {path} is not UTF-8 text. Save the file as UTF-8.")
    table = Table(path, columns, settings, np.empty((0, len(columns))))
    if len(set(columns)) < len(columns) and not table.coordinates:
        raise ValueError(f"{path} has a column twice in its header.")
    return table, header, delimiter


def _cells(path: Path, where: str, line: str, delimiter: str) -> list[str]:
    if line.count(delimiter) >= MOST_COLUMNS:
        raise ValueError(f"{path}, {where}: over the limit of {MOST_COLUMNS:,} columns.")
    try:
        cells = next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error as error:
        raise ValueError(f"{path}, {where}: {error}.") from error
    if max(map(len, cells), default=0) > LONGEST_FIELD:
        raise ValueError(f"{path}, {where}: a field passes the limit of {LONGEST_FIELD:,} letters.")
    return cells


def _parse(path: Path, lines: Iterator[tuple[int, str]]) -> Table:
    table, header, delimiter = _read_header(path, lines)
    columns = table.columns
    blocks, pending, size, count = [table.rows], [], 0, 0
    for number, line in lines:
        if _is_comment(line):
            table.adapted = count if "Adaptation terminated" in line else table.adapted
            table.finished |= "Elapsed Time" in line
            continue
        if size > _CHUNK:
            blocks.append(_numbers(table, pending, delimiter))
            pending, size = [], 0
        pending.append((number, line))
        size, count = size + len(line), count + 1
    # The sampler may have been stopped in the middle of a row, or of a number.
    if pending and not table.finished:
        last = pending[-1][1]
        short = last.count(delimiter) < len(columns) - 1 or last.rstrip("\n").endswith(
            delimiter
        ) > header.rstrip("\n").endswith(delimiter)
        if short or (not last.endswith("\n") and count != expected_rows(table)):
            pending.pop()
    table.rows = np.concatenate([*blocks, _numbers(table, pending, delimiter)])
    return table


def count_of(table: Table, setting: str, default: int) -> int:
    text = table.settings.get(setting) or str(default)
    if not re.fullmatch("[0-9]{1,18}", text) or (setting == "thin" and not int(text)):
        raise ValueError(
            f"{table.path} has the setting {setting} = {text[:40]}, which is no count."
        )
    return int(text)


def warmup_rows(table: Table) -> int:
    if table.settings.get("save_warmup", "0").lower() not in ("1", "true"):
        return 0
    return -(-count_of(table, "num_warmup", 0) // count_of(table, "thin", 1))


def expected_rows(table: Table) -> int | None:
    if "num_samples" not in table.settings:
        return None
    return warmup_rows(table) - (-count_of(table, "num_samples", 0) // count_of(table, "thin", 1))


def _numbers(table: Table, lines: list[tuple[int, str]], delimiter: str) -> np.ndarray:
    width = len(table.columns)
    if not lines:
        return np.empty((0, width))
    try:
        text = [line for _, line in lines]
        rows = np.loadtxt(text, delimiter=delimiter, quotechar='"', comments=None, ndmin=2)
        if rows.shape[1] == width:
            return rows
    except ValueError:
        pass
    return np.array([_row(table, number, line, delimiter) for number, line in lines])


def _row(table: Table, number: int, line: str, delimiter: str) -> list[float]:
    """Parse one row slowly, accepting a spreadsheet's spellings and naming any unreadable cell."""
    cells, width = _cells(table.path, f"line {number}", line, delimiter), len(table.columns)
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise ValueError(
            f"{table.path}, line {number}: {len(cells)} values for {width} columns, starting with "
            f"{line.strip()[:20]!r}."
        )
    values = []
    for name, cell in zip(table.columns, cells):
        text = cell.strip().replace("\u2212", "-")
        if delimiter != "," and "." not in text:
            text = text.replace(",", ".", 1)
        try:
            values.append(math.nan if not text or _NOT_A_NUMBER.fullmatch(text) else float(text))
        except ValueError:
            raise ValueError(
                f"{table.path}, line {number}: {cell[:40]!r} in column {name} is not a plain "
                "number. If a spreadsheet has reformatted it, use the file that CmdStan wrote."
            ) from None
    return values
