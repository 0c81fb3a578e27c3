"""Ask a compiled Stan model for the position and the score of constrained draws."""

import contextlib
import functools
import json
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# Each chain holds two files open, and macOS allows a process 256.
CHAINS_AT_ONCE = 64
# One leapfrog step of this size changes no digit of the position.
_STAND_STILL = (
    "num_warmup=0 num_samples=1 adapt engaged=0 algorithm=hmc engine=nuts max_depth=1 "
    "stepsize=1e-300"
)
_OUTPUT = "output file=out.csv diagnostic_file=diagnostic.csv refresh=0 sig_figs=17"
_LOG_PROB = "log_prob unconstrained_params=points.json output file=out.csv sig_figs=17"


class RejectedError(ValueError):
    """Stan would not evaluate these draws."""


class Evaluation(NamedTuple):
    """`names` are Stan's for the unconstrained coordinates, and `columns` all that it writes."""

    names: list[str]
    columns: list[str]
    logs: np.ndarray
    positions: np.ndarray
    scores: np.ndarray


class Executable:
    """CmdStan has no method that writes positions. But a chain that starts at a draw, and takes a
    step of next to nothing, writes that draw's position and gradient to its diagnostic file. So
    Stan itself inverts every transform, in whatever version it is.
    """

    def __init__(self, path: Any, data: Any) -> None:
        self.path = Path(path).expanduser().absolute()
        if self.path.suffix == ".stan" or not self.path.is_file():
            raise ValueError(f"`model` must be the compiled executable, and {str(path)!r} is not.")
        if not os.access(self.path, os.X_OK):
            raise ValueError(f"`model` is {str(path)!r}, which may not be run.")
        if not (data is None or isinstance(data, Mapping)):
            data = Path(data).expanduser().absolute()
            if not data.is_file():
                raise FileNotFoundError(f"There is no `data` file {str(data)!r}.")
        self.data, self.name = data, self.path.name
        self._by_column: bool | None = None

    def __call__(self, columns: list[str], rows: np.ndarray, seed: str) -> Evaluation:
        ends = [f"_{i + 1}" for i in range(len(rows))] if len(rows) > 1 else [""]
        chains = [f"num_chains={len(rows)}"] * (len(rows) > 1)
        arguments = ["sample", *chains, *_STAND_STILL.split(), "init=init.json", *_OUTPUT.split()]
        # The seed reaches any random numbers in `transformed data`.
        arguments += ["random", f"seed={seed}"] * seed.isdecimal()
        with tempfile.TemporaryDirectory() as scratch:
            folder, template = Path(scratch), _json_template(columns)
            for end, row in zip(ends, rows.tolist()):
                (folder / f"init{end}.json").write_text(template.format(*row))
            self._run([*arguments, *self._data_arguments(folder)], folder)
            written = _table(folder / f"out{ends[0]}.csv")[0]
            headers, lines = zip(*(_table(folder / f"diagnostic{end}.csv") for end in ends))
        own = [name for name in headers[0] if not name.endswith("__")]
        table, size = np.array(lines, float), len(own) // 3
        positions, _, gradients = np.split(table[:, -len(own) :], 3, 1)
        return Evaluation(own[:size], written, table[:, 0], positions, -gradients)

    def at(self, positions: np.ndarray, seed: str) -> np.ndarray:
        """A row for each position: log p, which is -inf where Stan rejects it, and the score."""
        table = _outside(positions)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            arguments = [*_LOG_PROB.split(), *["random", f"seed={seed}"] * seed.isdecimal()]
            arguments += self._data_arguments(folder)
            log_prob = functools.partial(self._log_prob, arguments, folder)
            if self._by_column is None:
                self._by_column = _reads_by_column(log_prob, positions)
            start, size = 0, len(positions)
            while start < len(positions):
                points = positions[start : start + size]
                rows = log_prob(points, self._by_column)
                table[start : start + len(rows)] = rows
                # Stan stops at a point that it rejects. Skip that, and expect the next as soon.
                start, size = start + min(len(rows) + 1, len(points)), 4 * len(rows) + 16
        return table

    def _log_prob(
        self, arguments: list[str], folder: Path, points: np.ndarray, by_column: bool
    ) -> np.ndarray:
        """The rows up to the first point that Stan rejects."""
        matrix, out = points.reshape(-1, len(points)).T if by_column else points, folder / "out.csv"
        (folder / "points.json").write_text(json.dumps({"params_r": matrix.tolist()}))
        out.unlink(missing_ok=True)
        try:
            self._run(arguments, folder)
        except RejectedError as error:
            if "log_prob calculation" not in str(error):
                raise
        text = out.read_text(errors="replace") if out.exists() else ""
        header, *lines = [x.split(",") for x in text.splitlines() if x and x[0] != "#"] or [[""]]
        if header[0] != "lp__" or any(len(x) != 1 + points.shape[1] for x in [header, *lines]):
            raise RejectedError("its `log_prob` did not write a table as CmdStan's does")
        return np.array(lines, float).reshape(-1, len(header))

    def _data_arguments(self, folder: Path) -> list[str]:
        if isinstance(self.data, Mapping):
            (folder / "data.json").write_text(json.dumps(dict(self.data), default=_for_json))
            return ["data", "file=data.json"]
        return [] if self.data is None else ["data", f"file={self.data}"]

    def _run(self, arguments: list[str], folder: Path) -> None:
        try:
            done = subprocess.run(
                [self.path, *arguments], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True
            )
        except OSError as error:
            raise ValueError(f"`model` could not be run: {error}") from error
        if done.returncode:
            said = (done.stdout + done.stderr).decode(errors="replace")
            causes = re.findall(r"(?:Exception|Error|error)\b.*", said) or said.splitlines()[-1:]
            raise RejectedError(" ".join(causes[:1])[:400] or f"exit status {done.returncode}")


class Bridge:
    """A `bridgestan.StanModel`, which holds its own data and seed."""

    def __init__(self, model: Any) -> None:
        self.model, self.name = model, model.name()

    def __call__(self, columns: list[str], rows: np.ndarray, seed: str) -> Evaluation:
        model, places = self.model, {name: place for place, name in enumerate(columns)}
        try:
            rows = np.ascontiguousarray(rows[:, [places[name] for name in model.param_names()]])
            positions = [model.param_unconstrain(row) for row in rows]
            logs, scores = zip(*map(model.log_density_gradient, positions))
        except KeyError as error:
            raise RejectedError(f"the files have no column {error}") from error
        except RuntimeError as error:
            raise RejectedError(str(error)) from error
        found = map(np.array, (logs, positions, scores))
        return Evaluation(model.param_unc_names(), model.param_names(), *found)

    def at(self, positions: np.ndarray, seed: str) -> np.ndarray:
        """As for an `Executable`."""
        table = _outside(positions)
        for row, position in zip(table, positions):
            with contextlib.suppress(RuntimeError):
                row[0], row[1:] = self.model.log_density_gradient(position.copy())
        return table

    def __deepcopy__(self, memo: Any) -> "Bridge":
        """The model holds pointers, and is never changed."""
        return self


def _outside(positions: np.ndarray) -> np.ndarray:
    return np.c_[np.full(len(positions), -np.inf), np.full(positions.shape, np.nan)]


def _reads_by_column(log_prob: Callable[[np.ndarray, bool], np.ndarray], draws: np.ndarray) -> bool:
    """Up to 2.38, `log_prob` stores a matrix column by column, and reads it back row by row.

    A matrix of one row reads the same either way. So evaluate a few draws one at a time, and then
    together in each order. Exactly one order must give the same values and gradients.
    """
    points = np.unique(draws[:: len(draws) // 16 + 1], axis=0)[:3]
    alone = np.concatenate([log_prob(point[None], False) for point in points])

    def agrees(by_column: bool) -> bool:
        rows = log_prob(points, by_column)
        # Threads may add the terms of a sum in another order.
        return len(rows) == len(alone) == len(points) and np.allclose(rows, alone, 1e-9, 1e-9, True)

    by_row, by_column = agrees(False), points.shape[1] > 1 and agrees(True)
    if by_row == by_column:
        raise RejectedError("the order in which its `log_prob` reads points could not be proved")
    return by_column


def open_model(model: Any, data: Any) -> Executable | Bridge:
    """From a path, a `CmdStanModel` or a BridgeStan model."""
    if hasattr(model, "param_unconstrain"):
        if data is not None:
            raise TypeError("A BridgeStan `model` holds its own data, so leave out `data`.")
        return Bridge(model)
    if not isinstance(path := getattr(model, "exe_file", model), str | os.PathLike):
        raise TypeError(f"`model` must be Stan's executable or a BridgeStan model, not {model!r}.")
    return Executable(path, data)


def _table(path: Path) -> tuple[list[str], list[str]]:
    """The header and the one row."""
    text = path.read_text(errors="replace") if path.exists() else ""
    lines = [line.split(",") for line in text.splitlines() if line and line[0] != "#"]
    if len(lines) != 2 or lines[0][0] != "lp__":
        raise RejectedError("it did not write a draw as CmdStan does")
    return lines[0], lines[1]


def _json_template(columns: list[str]) -> str:
    """Stan's JSON for columns such as `a.2.1`, `z.real` or `pair:1`, with a field for each."""
    tree: dict[str, Any] = {}
    for place, column in enumerate(columns):
        if not re.fullmatch(r"\w+(\.(\d+|real|imag)|:\d+)*", column, re.ASCII):
            raise ValueError(f"Stan has no column named like {column!r}. Use the files it wrote.")
        node, (*steps, last) = tree, re.findall(r"[.:]?\w+", column)
        for step in steps:
            node = node.setdefault(step, {})
        node[last] = f"{{{place}}}"

    def text(node: Any) -> str:
        if isinstance(node, str):
            return node
        if all(step[0] == "." for step in node):
            steps = sorted(node, key=lambda x: {".real": 1, ".imag": 2}.get(x) or int(x[1:]))
            return f"[{','.join(text(node[step]) for step in steps)}]"
        return "{{" + ",".join(f'"{x.lstrip(":")}":{text(y)}' for x, y in node.items()) + "}}"

    return text(tree)


def _for_json(value: Any) -> Any:
    if isinstance(value, complex):
        return [value.real, value.imag]
    if not hasattr(value, "__array__"):
        raise TypeError(f"`data` must hold numbers and arrays, not {type(value).__name__}.")
    array = np.asarray(value)
    return (array.astype(int) if array.dtype == bool else array).tolist()
