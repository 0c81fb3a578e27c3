"""Results as small tables."""

import html
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.layout import Layout
from cvjax._runtime.arrays import is_traced

# About a screenful.
_MOST_ROWS = 40

Cells = list[list[str]]


def entries(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def tabulate(result: Any) -> Cells:
    """A header and a row for each integrand of an `Estimate`."""
    names = Layout.of(result.value, 0).names("f")
    stderr, plain_stderr = entries(result.stderr), entries(result.plain_stderr)
    columns = {
        "": names,
        "value": map(rounded, entries(result.value), stderr),
        "stderr": (f"{x:.2g}" for x in stderr),
        "plain": map(rounded, entries(result.plain), plain_stderr),
        "plain stderr": (f"{x:.2g}" for x in plain_stderr),
        "variance reduction": (f"{x:.3g}" for x in entries(result.variance_reduction)),
    }
    for name, detail in result.details.items():
        columns[name] = ["-" if np.isnan(x) else f"{x:.4g}" for x in entries(detail)]
    if result.members:
        weights = np.stack([entries(weight) for weight in result.members.values()], 1)
        columns["carried by"] = [_heaviest(list(result.members), row) for row in weights]
    return [list(columns), *shortened([list(row) for row in zip(*columns.values())])]


def shortened(rows: Cells) -> Cells:
    if len(rows) <= _MOST_ROWS:
        return rows
    gap = [f"({len(rows) - _MOST_ROWS} more)"] + ["..."] * (len(rows[0]) - 1)
    return [*rows[: _MOST_ROWS // 2], gap, *rows[-_MOST_ROWS // 2 :]]


def rounded(value: float, stderr: float) -> str:
    """The value down to the second digit of its error."""
    if not (np.isfinite(value) and value != 0 and 0 < stderr < np.inf):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(max(digits, 2), 12)}g}".rstrip(".")


def _heaviest(names: list[str], weights: np.ndarray) -> str:
    order = np.argsort(-weights)[:3]
    return ", ".join(f"{names[i]} {weights[i]:.0%}" for i in order if weights[i] >= 0.1)


def failed_checks(findings: dict[str, Any]) -> str:
    failed = sorted(name for name, holds in findings.items() if holds and name != "fallback")
    return f"Failed checks: {', '.join(failed)}." * bool(failed)


def as_text(title: str, table: Cells, note: str = "") -> str:
    widths = [max(map(len, column)) for column in zip(*table)]
    align = [str.ljust if name in ("", "carried by") else str.rjust for name in table[0]]
    lines = ("  ".join(a(cell, w) for a, cell, w in zip(align, row, widths)) for row in table)
    return "\n".join([title, *(line.rstrip() for line in lines), *[note] * bool(note)])


def as_html(title: str, table: Cells, note: str = "") -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = line(table[0], "th") + "".join(line(row, "td") for row in table[1:])
    footer = f"<p>{html.escape(note)}</p>" * bool(note)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>{footer}"


def is_printable(result: Any, scalar: Any) -> bool:
    """Whether `result` is not traced, abstract or batched. `scalar` is one of its scalar fields."""
    return eqx.is_array(scalar) and scalar.ndim == 0 and not is_traced(result)
