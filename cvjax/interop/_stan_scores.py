"""The positions and scores of a Stan run with no diagnostic files, from its model."""

from collections.abc import Callable

import numpy as np

from cvjax._runtime.alarms import PrecisionWarning, listed, warn
from cvjax._runtime.progress import counted
from cvjax.interop._stan_columns import declared_name, split_column, variable_places
from cvjax.interop._stan_coordinates import in_stored_order
from cvjax.interop._stan_density import Density
from cvjax.interop._stan_model import CHAINS_AT_ONCE, Bridge, Evaluation, Executable, RejectedError

# Rounding can push a draw past a bound that depends on another parameter, but seldom.
_MOST_REJECTED = 20
# At this slack, rounding moves log p by 0.1, and so a draw by a tenth of a conditional sd. A
# control's bias is about the square of that, which is the Monte Carlo error of 10,000 draws.
_MOST_SLACK = 0.5
_ADVICE = "Pass the model and the `data` that made this run."


def recover(
    model: Executable | Bridge, columns: list[str], chains: list[np.ndarray], seeds: list[str]
) -> tuple[list[str], list[np.ndarray], list[np.ndarray], Density]:
    """The names of the coordinates, each chain's positions and scores, and the density itself.

    A parameter whose position cannot be recovered is left out. Stein's identity holds along the
    other coordinates for each value of that parameter, and so on average.
    """
    every = np.concatenate(chains)
    stored, digits = every[:, columns.index("lp__")], _digits(every)
    # A bound on the relative error of each number.
    rounding = 5 * 10.0**-digits
    first = _first_look(model, columns, every, rounding, seeds[0])
    # BridgeStan also wants a parameter with no coordinates, such as a simplex of one entry.
    needed = set(map(declared_name, first.columns if isinstance(model, Bridge) else first.names))
    own = [place for place, column in enumerate(columns) if declared_name(column) in needed]
    columns, every = [columns[place] for place in own], every[:, own]
    if lost := [columns[place] for place in np.flatnonzero(~np.isfinite(every).all(0))]:
        raise ValueError(
            f"Some draws of the parameter {listed(lost)} are not finite, so they have no score. "
            "If a spreadsheet has saved the files, use those that CmdStan wrote."
        )

    starts = np.cumsum([0, *map(len, chains)])
    restore, rejected, found = _restorer(columns, every, rounding), [], []
    batches = [
        (np.arange(start, min(start + CHAINS_AT_ONCE, end)), seed)
        for begin, end, seed in zip(starts, starts[1:], seeds)
        for start in range(begin, end, CHAINS_AT_ONCE)
    ]

    def evaluate(rows: np.ndarray, seed: str, inwards: float = 0.0) -> list[Evaluation]:
        """Evaluate a batch. One rejected draw fails it all, so then evaluate each half."""
        try:
            return [model(columns, restore(every[rows], inwards), seed)]
        except RejectedError as error:
            if len(rows) > 1:
                return [x for half in np.array_split(rows, 2) for x in evaluate(half, seed)]
            rejected.append(rows[0])
            if inwards > 1e-2 or len(set(rejected)) > _MOST_REJECTED:
                raise ValueError(f"{model.name} rejects these draws: {error}. {_ADVICE}") from error
            return evaluate(rows, seed, max(10 * inwards, rounding))

    for rows, seed in counted(batches, "Scores"):
        found += evaluate(rows, seed)
    logs, positions, scores = (np.concatenate([x[field] for x in found]) for field in (2, 3, 4))
    names = in_stored_order(first.names, positions, columns, every)
    variables = np.array([split_column(name)[0] for name in names])
    on_sphere = _unit_vectors(variables, positions)
    slack = _slack(lambda x: _logs(model, columns, restore(x, 0), seeds[0]), every, digits)
    # The run's `lp__` was rounded too, and threads may add its terms in another order.
    own_error = float(rounding * np.nanmedian(abs(stored))) + 1e-7
    _require_same_density(model.name, logs - stored, positions[:, on_sphere], slack + own_error)
    if slack > _MOST_SLACK:
        warn(
            f"The files have {digits} digits, and that rounding alone moves `lp__`. It can bias "
            "the controls, and hide a mismatch between `data` and the run. Sample again with a "
            "larger `sig_figs`.",
            PrecisionWarning,
        )
    blurred = _blurred(variables[~on_sphere], positions[:, ~on_sphere])
    kept = ~on_sphere & ~np.isin(variables, blurred)
    if not kept.any():
        raise ValueError(
            f"The files do not give the unconstrained values of {listed(variables.tolist())}. "
            "Sample again with a diagnostic file, or with a larger `sig_figs`."
        )
    density = Density(model, seeds[0], positions, kept)
    positions, scores = (np.split(x[:, kept], starts[1:-1]) for x in (positions, scores))
    return [name for name, flag in zip(names, kept) if flag], positions, scores, density


def _first_look(
    model: Executable | Bridge, columns: list[str], rows: np.ndarray, rounding: float, seed: str
) -> Evaluation:
    """Evaluate one draw with all its columns, since only the model knows which are parameters."""
    own = [place for place, name in enumerate(columns) if not name.endswith("__")]
    columns, few = [columns[x] for x in own], rows[:: len(rows) // 64 + 1][:, own]
    # A generated quantity may be anything. A parameter that is not finite is refused afterwards.
    few = np.where(abs(few) < 1e150, few, 0)
    try:
        centre = _restorer(columns, few, rounding)(few[:1], 1e-3)
        found = model(columns, centre, seed)
    except RejectedError as error:
        raise ValueError(f"{model.name} cannot evaluate this run: {error}. {_ADVICE}") from error
    theirs = {name for name in found.columns if not name.endswith("__")}
    if isinstance(model, Bridge):
        # It lists only its parameters.
        parameters = set(map(declared_name, theirs))
        columns = [name for name in columns if declared_name(name) in parameters]
    if odd := sorted(theirs ^ set(columns)):
        raise ValueError(
            f"{model.name} is another model than the run's, or has data of other sizes: they "
            f"differ in {listed(odd)}. {_ADVICE}"
        )
    return found


def _digits(rows: np.ndarray) -> int:
    """How many significant digits were written."""
    few = rows[:: len(rows) // 8 + 1, :64]
    return next((n for n in range(3, 15) if np.array_equal(_rounded(few, n), few, True)), 15)


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    return np.char.mod(f"%.{digits}g", values).astype(float)


def _logs(
    model: Executable | Bridge, columns: list[str], rows: np.ndarray, seed: str
) -> np.ndarray:
    """Log p at constrained draws, and NaN at those that Stan rejects."""
    try:
        return model(columns, rows, seed).logs
    except RejectedError:
        if len(rows) == 1:
            return np.array([np.nan])
        return np.concatenate([_logs(model, columns, x, seed) for x in np.array_split(rows, 2)])


def _restorer(
    columns: list[str], draws: np.ndarray, rounding: float
) -> Callable[[np.ndarray, float], np.ndarray]:
    """The map from rounded draws to ones that keep their constraints, which Stan checks to 1e-8.

    Fixed sums and norms are found from the draws, and restored. Every other constraint is a convex
    set, so a move towards the mean takes a draw off its boundary. `inwards` is the share of the
    distance to the mean that is moved.
    """
    centre, repairs = draws.mean(0), []
    for places in variable_places(columns).values():
        x, size = draws[:, places], abs(draws[:, places])
        for axis in range(1, x.ndim):
            slack = 2 * rounding * size.sum(axis)
            if (x >= 0).all() and (abs(x.sum(axis) - 1) <= slack).all():
                repairs.append((places, lambda x, a=axis: x / x.sum(a, keepdims=True)))
            elif (abs(x.sum(axis)) <= slack).all():
                repairs.append((places, lambda x, a=axis: x - x.mean(a, keepdims=True)))
        if x.ndim > 1 and (abs((size**2).sum(-1) - 1) <= 4 * rounding).all():
            repairs.append((places, lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True)))

    def restore(rows: np.ndarray, inwards: float) -> np.ndarray:
        way = centre - rows
        # This first move is far below the rounding of each number, however small that is.
        rows = rows + np.clip(1e-11 * way, -1e-11 * abs(rows), 1e-11 * abs(rows)) + inwards * way
        for places, repair in repairs:
            rows[:, places] = repair(rows[:, places])
        return rows

    return restore


def _slack(logs: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, digits: int) -> float:
    """How far the rounding of the draws can move log p, measured by calling the model.

    The parameters' spreads cannot show this if they are correlated. So round some draws to one
    digit fewer, which moves log p ten times as far. Half of that move leaves a margin of five.
    """
    few = draws[:: len(draws) // CHAINS_AT_ONCE + 1]
    moves = abs(logs(_rounded(few, digits - 1).clip(draws.min(0), draws.max(0))) - logs(few))
    moves = moves[np.isfinite(moves)]
    return float(np.median(moves)) / 2 if moves.size else 0.0


def _require_same_density(name: str, excess: np.ndarray, units: np.ndarray, slack: float) -> None:
    """Raise unless the model's log p matches the run's `lp__` to within `slack`.

    `excess` is their difference, and `units` are the coordinates of any unit vectors.
    """
    error = np.nanmedian(abs(excess))
    if size := units.shape[1]:
        # Stan's log p has the term -|y|^2 / 2 for a vector y, whose length was not written. All
        # that can be checked is that what is missing could be half a chi-square.
        squares = 2 * excess + (units**2).sum(1)
        chance = 6 * np.sqrt(2 * size * 10 / len(squares))
        error = max(-np.quantile(squares, 0.01), abs(squares.mean() - size) - chance) / 2
    if not error <= slack:
        raise ValueError(
            f"With this `data`, {name} gives an `lp__` that differs from the run's by about "
            f"{error:.2g}. So the data are not the same, or it is another model or version of "
            f"Stan. {_ADVICE}"
        )


def _unit_vectors(variables: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Flag the unit vectors' coordinates. The sampler varies their length, but ours is always 1."""
    squares = {name: (positions[:, variables == name] ** 2).sum(1) for name in set(variables)}
    return np.isin(variables, [name for name, x in squares.items() if np.ptp(x) < 1e-9 * x.max()])


def _blurred(variables: np.ndarray, positions: np.ndarray) -> list[str]:
    """The variables that rounded onto a boundary, so that their positions pile up at an extreme."""
    distinct = positions[np.r_[True, (positions[1:] != positions[:-1]).any(1)]]
    near, ends = 1e-3 * distinct.std(0), (distinct.min(0), distinct.max(0))
    ties = np.maximum(*((abs(distinct - end) < near).sum(0) for end in ends))
    names = sorted(set(variables[ties > max(3, len(distinct) / 1000)].tolist()))
    if names:
        warn(
            f"The draws of {listed(names)} have rounded onto a boundary, so no control uses them. "
            "For more precise estimates, sample with a larger `sig_figs`.",
            PrecisionWarning,
        )
    return names
