"""Ask a compiled Stan model for the position and the score of constrained draws."""

import contextlib
import functools
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import stanio

from cvjax.interop._stan_columns import declared_name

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
    """Stan's results. `names` are its unconstrained coordinates, and `columns` all it writes."""

    names: list[str]
    columns: list[str]
    logs: np.ndarray
    positions: np.ndarray
    scores: np.ndarray


class Executable:
    """A compiled CmdStan model, which maps constrained draws to positions and scores.

    CmdStan has no method that writes positions. But a chain that starts at a draw, and takes a
    negligible step, writes that draw's position and gradient to its diagnostic file. So Stan itself
    inverts every transform, whatever its version.
    """

    def __init__(self, path: Any, data: Any) -> None:
        self.path = Path(path).expanduser().absolute()
        if self.path.suffix == ".stan" or not self.path.is_file():
            raise ValueError(f"`model` must be the compiled executable, and {str(path)!r} is not.")
        if not os.access(self.path, os.X_OK):
            raise ValueError(f"`model` is {str(path)!r}, which lacks permission to execute.")
        self.name, self._data = self.path.name, _read_data(data)
        # The order in which this version of Stan reads its inputs, found on the first calls.
        self._by_column: bool | None = None
        self._sources: dict[str, str] | None = None

    def __call__(self, columns: list[str], rows: np.ndarray, seed: str) -> Evaluation:
        if self._sources is None:
            self._sources = self._tuple_sources(columns, rows[0], seed)
        places = {name: place for place, name in enumerate(columns)}
        order = [places[self._sources.get(name, name)] for name in columns]
        return self._stand_still(columns, rows[:, order], seed)[0]

    def _stand_still(
        self, columns: list[str], rows: np.ndarray, seed: str
    ) -> tuple[Evaluation, dict[str, float]]:
        """Evaluate the draws by a negligible step. Also return the first as Stan writes it back."""
        ends = [f"_{i + 1}" for i in range(len(rows))] if len(rows) > 1 else [""]
        chains = [f"num_chains={len(rows)}"] * (len(rows) > 1)
        arguments = ["sample", *chains, *_STAND_STILL.split(), "init=init.json", *_OUTPUT.split()]
        variables = _variables(columns, rows)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            for i, end in enumerate(ends):
                draw = {name: values[i] for name, values in variables.items()}
                (folder / f"init{end}.json").write_text(stanio.dump_stan_json(draw))
            self._run([*arguments, *self._model_arguments(folder, seed)], folder)
            written, echo = _table(folder / f"out{ends[0]}.csv")
            headers, lines = zip(*(_table(folder / f"diagnostic{end}.csv") for end in ends))
        if any(len(each) != 1 for each in (echo, *lines)):
            raise RejectedError("it did not write a draw as CmdStan does")
        own = [name for name in headers[0] if not name.endswith("__")]
        table, size = np.concatenate(lines), len(own) // 3
        positions, _, gradients = np.split(table[:, -len(own) :], 3, 1)
        found = Evaluation(own[:size], written, table[:, 0], positions, -gradients)
        return found, dict(zip(written, echo[0]))

    def _tuple_sources(self, columns: list[str], row: np.ndarray, seed: str) -> dict[str, str]:
        """For each column of a tuple, the column whose value must be written in its place.

        Stan parses an array of tuples row by row, and fills the parameter column by column. Sending
        one draw, and seeing where its values come back, shows this version's permutation.
        """
        sent, sources = {x: value for x, value in zip(columns, row) if ":" in x}, {}
        if not sent:
            return {}
        found, echo = self._stand_still(columns, row[None], seed)
        for variable in {declared_name(name) for name in found.names if ":" in name}:
            own = [name for name in sent if declared_name(name) == variable and name in echo]
            before, after = sorted(own, key=sent.__getitem__), sorted(own, key=echo.__getitem__)
            if not np.allclose([sent[x] for x in before], [echo[x] for x in after], 1e-6, 1e-9):
                raise ValueError(
                    f"{self.name} does not read the tuple `{variable}` as it is written. Sample "
                    "again with a diagnostic file, and leave out `model`."
                )
            sources.update(zip(before, after))
        return sources

    def at(self, positions: np.ndarray, seed: str) -> np.ndarray:
        """A row for each position: log p, which is -inf where Stan rejects it, and the score."""
        table = _outside(positions)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            arguments = [*_LOG_PROB.split(), *self._model_arguments(folder, seed)]
            log_prob = functools.partial(self._log_prob, arguments, folder)
            if self._by_column is None:
                self._by_column = _reads_by_column(log_prob, positions)
            start, size = 0, len(positions)
            while start < len(positions):
                points = positions[start : start + size]
                rows = log_prob(points, self._by_column)
                table[start : start + len(rows)] = rows
                # Stan stops at a point that it rejects. Skip it, and size the next batch to match.
                start, size = start + min(len(rows) + 1, len(points)), 4 * len(rows) + 16
        return table

    def _log_prob(
        self, arguments: list[str], folder: Path, points: np.ndarray, by_column: bool
    ) -> np.ndarray:
        """The rows up to the first point that Stan rejects."""
        matrix, out = points.reshape(-1, len(points)).T if by_column else points, folder / "out.csv"
        (folder / "points.json").write_text(stanio.dump_stan_json({"params_r": matrix}))
        out.unlink(missing_ok=True)
        try:
            self._run(arguments, folder)
        except RejectedError as error:
            if "log_prob calculation" not in str(error):
                raise
        header, rows = _table(out)
        if len(header) != 1 + points.shape[1]:
            raise RejectedError("its `log_prob` did not write a table as CmdStan's does")
        return rows

    def _model_arguments(self, folder: Path, seed: str) -> list[str]:
        """The data, and the seed of any random numbers in `transformed data`."""
        arguments = ["random", f"seed={seed}"] * seed.isdecimal()
        if isinstance(self._data, str):
            (folder / "data.json").write_text(self._data)
            return [*arguments, "data", "file=data.json"]
        return arguments if self._data is None else [*arguments, "data", f"file={self._data}"]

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
        """The model holds pointers, which cannot be copied. It is never changed, so share it."""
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
    """Wrap the path of an executable, a `CmdStanModel` or a BridgeStan model."""
    if hasattr(model, "param_unconstrain"):
        if data is not None:
            raise TypeError("A BridgeStan `model` holds its own data, so leave out `data`.")
        return Bridge(model)
    if not isinstance(path := getattr(model, "exe_file", model), str | os.PathLike):
        raise TypeError(f"`model` must be Stan's executable or a BridgeStan model, not {model!r}.")
    return Executable(path, data)


def _read_data(data: Any) -> str | Path | None:
    """A dictionary as Stan's JSON, or the path of a file."""
    if isinstance(data, Mapping):
        try:
            # stanio knows NumPy's arrays, but not those of JAX or other libraries.
            return stanio.dump_stan_json(jax.device_get(dict(data)))
        except TypeError as error:
            raise TypeError(f"`data` must hold numbers, arrays and tuples: {error}.") from error
    if data is not None and not (data := Path(data).expanduser().absolute()).is_file():
        raise FileNotFoundError(f"There is no `data` file {str(data)!r}.")
    return data


def _variables(columns: list[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The draws of each variable, in its own shape. `columns` must be in Stan's order."""
    try:
        return stanio.stan_variables(stanio.parse_header(",".join(columns)), rows)
    except (ValueError, IndexError) as error:
        raise ValueError(
            "Columns of this run were renamed or removed. Use the files that CmdStan wrote."
        ) from error


def _table(path: Path) -> tuple[list[str], np.ndarray]:
    """The header and the rows of a file that the executable has just written."""
    text = path.read_text(errors="replace") if path.exists() else ""
    header, *lines = [x.split(",") for x in text.splitlines() if x and x[0] != "#"] or [[""]]
    if header[0] != "lp__" or any(len(line) != len(header) for line in lines):
        raise RejectedError("it did not write a table as CmdStan does")
    return header, np.array(lines, float).reshape(-1, len(header))
