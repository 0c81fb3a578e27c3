"""One of CmdStan's CSV files, also after an editor, gzip or a spreadsheet has been at it."""

import codecs
import csv
import dataclasses
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

# The text that is parsed at once, in characters.
_CHUNK = 2**23
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*([^\s,;\"]*)")
# What spreadsheets and R write for a value that is not a finite number.
_NOT_A_NUMBER = re.compile(r"#[A-Z/0]+[!?]?|\bNA\b|Err:\d+")


class NotStanError(ValueError):
    """The file has no header of Stan's sampler."""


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


def text_size(path: Path) -> int:
    """About how many bytes the file holds once unpacked."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        if file.read(2) != b"\x1f\x8b" or size < 18:
            return size
        # The trailer has the size modulo 2^32, and digits pack about two to one.
        file.seek(-4, os.SEEK_END)
        return max(int.from_bytes(file.read(4), "little") if size > 2**20 else 0, 2 * size)


def read_table(path: Path) -> Table:
    try:
        with _open(path) as file:
            return _parse(path, _lines(file))
    except (gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from error


def _open(path: Path) -> IO[str]:
    with open(path, "rb") as file:
        opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        start = file.read(4)
    encoding = "utf-8-sig"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif 0 in start[:2]:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    # Stan's names and numbers are ASCII, so another code page can only be in a comment.
    return io.TextIOWrapper(opener(path, "rb"), encoding, errors="replace")  # pyright: ignore


def _lines(file: IO[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines that hold anything. A gzip stream that breaks off ends like a cut file."""
    try:
        for number, line in enumerate(file, 1):
            if line.lstrip(' \t,;"\n\x1a'):
                yield number, line
    except EOFError:
        return


def _is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start[:1] == "#" and not _NOT_A_NUMBER.match(start)


def _parse(path: Path, lines: Iterator[tuple[int, str]]) -> Table:
    settings, header = {}, ""
    for count, (_, line) in enumerate(lines):
        if not _is_comment(line) and (re.search(r"\blp__\b", line) or count > 500):
            header = line
            break
        if found := _SETTING.search(line):
            settings.setdefault(*found.groups())
    delimiter = max(",;\t|", key=header.count)
    columns = [name.strip() for name in next(csv.reader([header], delimiter=delimiter), [])]
    while columns and not columns[-1]:
        columns.pop()
    if "lp__" not in columns:
        raise NotStanError(f"{path} is not CmdStan output: it has no header with `lp__`.")
    if len(set(columns)) < len(columns):
        raise ValueError(f"{path} has a column twice in its header.")

    table = Table(path, columns, settings, np.empty((0, len(columns))))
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
        if short or (not last.endswith("\n") and count != expected_rows(settings)):
            pending.pop()
    table.rows = np.concatenate([*blocks, _numbers(table, pending, delimiter)])
    return table


def warmup_rows(settings: dict[str, str]) -> int:
    if settings.get("save_warmup", "0").lower() not in ("1", "true"):
        return 0
    return math.ceil(int(settings.get("num_warmup", 0)) / int(settings.get("thin", 1)))


def expected_rows(settings: dict[str, str]) -> int | None:
    if "num_samples" not in settings:
        return None
    draws = math.ceil(int(settings["num_samples"]) / int(settings.get("thin", 1)))
    return warmup_rows(settings) + draws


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
    """The slow way, which knows a spreadsheet's spellings and says what it cannot read."""
    cells, width = next(csv.reader([line], delimiter=delimiter)), len(table.columns)
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise ValueError(f"{table.path}, line {number}: {len(cells)} values for {width} columns.")
    values = []
    for name, cell in zip(table.columns, cells):
        text = cell.strip().replace("\u2212", "-")
        if delimiter != "," and "." not in text:
            text = text.replace(",", ".", 1)
        try:
            values.append(math.nan if not text or _NOT_A_NUMBER.fullmatch(text) else float(text))
        except ValueError:
            raise ValueError(
                f"{table.path}, line {number}: {cell!r} in column {name} is not a plain number. "
                "If a spreadsheet has reformatted it, use the file that CmdStan wrote."
            ) from None
    return values
