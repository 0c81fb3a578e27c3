"""Stan's variables, from the names of its columns."""

import math
import re

import numpy as np


def split_column(column: str) -> tuple[str, tuple[int, ...]]:
    """`Sigma.2.1` is `Sigma` at (2, 1). A part such as `z.real` or `pair:1` is its own variable."""
    name, *steps = column.split(".")
    count = next((i for i, x in enumerate(steps[::-1]) if not _is_index(x)), len(steps))
    head, indices = steps[: len(steps) - count], steps[len(steps) - count :]
    return ".".join([name, *head]), tuple(map(int, indices))


def _is_index(text: str) -> bool:
    return bool(re.fullmatch("[0-9]{1,18}", text))


def declared_name(column: str) -> str:
    """The variable as the program declares it: `z` for `z.2.real`, and `pair` for `pair:1`."""
    return re.split("[.:]", column)[0]


def in_listed_order(columns: list[str]) -> list[str]:
    """Sort the columns as Stan lists them: variable by variable, with the first index fastest."""
    variables = {x: place for place, x in enumerate(dict.fromkeys(map(declared_name, columns)))}

    def key(column: str) -> list[tuple[int, ...]]:
        steps: list[tuple[int, ...]] = [(variables[declared_name(column)],)]
        for part in column.split(":"):
            member, *indices = (int(x) if _is_index(x) else 0 for x in part.split("."))
            steps.append((member, *indices[::-1]))
        return [*steps, (column.endswith(".imag"),)]

    return sorted(columns, key=key)


def entry_name(column: str) -> str:
    name, indices = split_column(column)
    return f"{name}[{','.join(map(str, indices))}]" if indices else name


def variable_indices(columns: list[str]) -> dict[str, dict[tuple[int, ...], int]]:
    """For each variable, the column of each entry. The sampler's own columns are left out."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for place, column in enumerate(columns):
        if not column.endswith("__"):
            name, indices = split_column(column)
            if entries.setdefault(name, {}).setdefault(indices, place) != place:
                raise ValueError(f"`{column}` is repeated. Use the files that CmdStan wrote.")
    return entries


def variable_labels(entries: dict[tuple[int, ...], int]) -> list[list[int]]:
    """Stan's indices along each axis, which start at 1."""
    return [sorted(set(axis)) for axis in zip(*entries)]


def variable_places(columns: list[str]) -> dict[str, np.ndarray]:
    """For each variable, its column numbers, in an array of the variable's shape."""
    places = {}
    for name, entries in variable_indices(columns).items():
        shape = tuple(map(len, variable_labels(entries)))
        # Some of NumPy's functions allow only 32 axes, and the draws take two.
        if len(set(map(len, entries))) > 1 or len(entries) != math.prod(shape) or len(shape) > 30:
            raise ValueError(
                f"Some columns of `{name}` are missing. Use the files that CmdStan wrote."
            )
        places[name] = np.reshape([entries[index] for index in sorted(entries)], shape)
    return places
