"""The names of Stan's unconstrained coordinates, in the order in which it stores them.

Stan lists names with the first index fastest. It stores a matrix, or an array of tuples, in that
order too, but stores any other array element by element. `array[2] vector[3]` and `matrix[2, 3]`
have the same names, so the draws must tell them apart: each coordinate is correlated with the
constrained entry of the same name.
"""

import re

import numpy as np
import scipy
from jaxtyping import Float

# Ranks of this many draws tell two orders apart.
_MOST_DRAWS = 1000
# The indices of the innermost container. Only `.real` or `.imag` can follow them.
_INNERMOST = re.compile(r"(?:\.\d+)+(?=(?:\.real|\.imag)?$)")
_PART = re.compile(r"\.(real|imag)$")
_STEP = re.compile(r"[.:](\d+|real|imag)")


def in_stored_order(
    names: list[str],
    positions: Float[np.ndarray, "n d"],
    columns: list[str],
    rows: Float[np.ndarray, "n columns"],
) -> list[str]:
    """The name of each column of `positions`. `rows` are the same draws, constrained."""
    step, places = len(rows) // _MOST_DRAWS + 1, {name: j for j, name in enumerate(columns)}

    def likeness(slots: list[int], order: list[str]) -> np.ndarray:
        """The absolute rank correlations. Each is 1 if the entry's bounds are fixed or absent."""
        pair = positions[::step, slots], rows[::step, [places[name] for name in order]]
        a, b = (scipy.stats.rankdata(x, axis=0) - (len(x) + 1) / 2 for x in pair)
        return abs((a * b).sum(0)) / np.sqrt((a**2).sum(0) * (b**2).sum(0) + 1e-300)

    result, containers = list(names), {}
    for slot, name in enumerate(names):
        containers.setdefault(_INNERMOST.sub("", _PART.sub("", name)), []).append(slot)
    for slots in containers.values():
        order = as_arrays = sorted((names[slot] for slot in slots), key=_steps)
        as_matrices = sorted(as_arrays, key=lambda name: _steps(_transposed(name)))
        # A type such as `cov_matrix` has one unconstrained index for its two, and so is a vector.
        if as_arrays != as_matrices and places.keys() >= set(as_arrays):
            lead = likeness(slots, as_matrices) - likeness(slots, as_arrays)
            lead = lead[np.not_equal(as_arrays, as_matrices)]
            if not (lead < 0).all():
                order = as_matrices if (lead > 0).all() else _numbered(as_arrays)
        for slot, name in zip(slots, order):
            result[slot] = name
    return result


def _steps(name: str) -> list[int]:
    return [int(step) if step.isdigit() else int(step == "imag") for step in _STEP.findall(name)]


def _transposed(name: str) -> str:
    return _INNERMOST.sub(lambda x: re.sub(r"(\.\d+)(\.\d+)$", r"\2\1", x[0]), name)


def _numbered(names: list[str]) -> list[str]:
    """Number the coordinates in stored order, for when the draws cannot tell the orders apart."""
    counts: dict[str, int] = {}

    def number(name: str) -> str:
        rest = _INNERMOST.sub("", name)
        counts[rest] = counts.get(rest, 0) + 1
        return _INNERMOST.sub(f".{counts[rest]}", name)

    return list(map(number, names))
