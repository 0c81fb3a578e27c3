"""The rows of a summary: which quantities it reports, under what names."""

import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._data.angles import about, centres_of
from cvjax._inputs.gauge import Measured
from cvjax._inputs.layout import Layout, by_text, has_chain_dimension, labels_of, named_axes
from cvjax._inputs.rounding import Rounding, in_rows
from cvjax._inputs.scores import rows_on_host, spread_rows
from cvjax._inputs.source import Source
from cvjax._runtime.limits import require_room_for_values

# The bytes that a table takes at its peak, for each value (`benchmarks.memory`).
_ROOM = 64
# Two continuous quantities that agree at this many draws are the same.
_COMPARED = 16


class TableRows(NamedTuple):
    """The quantities of a table.

    Attributes:
        indicators: Which rows are booleans.
        derived: Which rows came from the argument `derived`.
        computed: Which derived rows came from a function, and not from stored values.
        function: Gives the values from one draw of the named variables. A stored row gets zero.
        rounding: The rounding of the values, if it is coarse enough to matter.
        periods: The period of each row that is an angle, and 0 for the others.
    """

    names: list[str]
    values: np.ndarray
    indicators: np.ndarray
    derived: np.ndarray
    computed: np.ndarray
    function: Callable[[PyTree], Array]
    rounding: Rounding | None
    periods: np.ndarray

    def around(self, centres: np.ndarray | None = None) -> "TableRows":
        """Wrap each angle to within half a turn of its centre, by default that of its draws."""
        if not self.periods.any():
            return self
        flat = self.values.reshape(-1, len(self.names))
        centres = centres_of(flat, self.periods) if centres is None else centres
        with np.errstate(invalid="ignore"):
            return self._replace(
                values=about(centres, flat, self.periods).reshape(self.values.shape)
            )


def read_rows(
    source: Source, var_names: Any, filter_vars: str | None, derived: Any, coords: Any = None
) -> TableRows:
    gauge, model = source.variables, source.model
    draws = gauge.draws
    posterior, leading = _by_name(source.named, "x"), len(draws.axes)
    derived = getattr(derived, "data_vars", derived)
    if not (derived is None or callable(derived) or isinstance(derived, Mapping)):
        raise TypeError("`derived` must map each name to a function of one draw, or to its values.")
    # A quantity may be computed and then left out, so reserve a table's memory for it only if every
    # row is shown.
    whole = var_names is None and coords is None
    measure = functools.partial(gauge.measure, room=_ROOM) if whole else gauge.measure
    if callable(derived):
        found = [measure(derived, "derived")]
        extra, given = _by_name(found[0].values, "derived"), {}
        functions = [found[0].function] if found[0].function else []
        computed = set(extra) if functions else set()
    else:
        given = by_text((derived or {}).items(), "derived")
        each = {name: measure(x, f"derived[{name!r}]") for name, x in given.items()}
        found = [Measured({name: x.values}, x.rounding) for name, x in each.items()]
        extra = {name: x.values for name, x in each.items()}
        computed = {name for name, x in each.items() if x.function}
        functions = [
            functools.partial(_under, name, each[name].function)
            for name in extra
            if name in computed
        ]
    if repeated := sorted(posterior.keys() & extra.keys()):
        raise ValueError(f"`derived` repeats the names {repeated} of the run's own variables.")
    wanted = _filter([*posterior, *extra], var_names, filter_vars, list(extra))
    if own := {name: posterior[name] for name in wanted if name in posterior}:
        found.append(measure(own, "posterior"))
    variables = {name: (found[-1].values if name in own else extra)[name] for name in wanted}
    labels = dict(model.labels) | {name: _labels(x) for name, x in given.items() if not callable(x)}
    chosen = _chosen(variables, leading, labels, coords)
    require_room_for_values(draws.count, sum(map(len, chosen.values())), _ROOM, "summary")

    def joined(of: Callable[[str, Any], Any], tree: dict[str, PyTree], xp: Any = np) -> Any:
        """Join the chosen entries along the last axis. `of(name, leaf)` gives all of a leaf's."""
        parts = (xp.concatenate([of(n, x) for x in jax.tree.leaves(tree[n])], -1) for n in wanted)
        return xp.concatenate(
            [x if coords is None else x[..., at] for x, at in zip(parts, chosen.values())], -1
        )

    def function(one: PyTree) -> Array:
        # A row that JAX cannot compute has no derivative to offer, so any constant stands in.
        known = jax.tree.map(lambda x: np.zeros(x.shape[leading:]), variables) | _by_name(one, "x")
        for derive in functions:
            known |= _by_name(derive(one), "derived")
        flat = joined(lambda _, x: jnp.ravel(x), known, jnp)
        # The table wraps an angle at another place than the model does, so a constant stands in.
        return jnp.where(periods > 0, 0, flat) if periods.any() else flat

    def flags(holds: Callable[[str, Any], bool]) -> np.ndarray:
        return joined(lambda name, x: np.full(x.shape[leading:], holds(name, x)).ravel(), variables)

    every = {n: _names(n, x, leading, labels, model.separator) for n, x in variables.items()}
    names = [every[name][place] for name in wanted for place in chosen[name]]
    values = joined(
        lambda _, x: np.asarray(x).reshape(*draws.axes, x.size // draws.count), variables
    )
    kinds = (
        flags(lambda _, x: x.dtype == bool),
        flags(lambda name, _: name in extra),
        flags(lambda name, _: name in computed),
    )
    circular = flags(lambda name, _: name in model.circular)
    periods = np.where(circular, 2 * np.pi, _periods_of_copies(source, values) * ~kinds[1])
    rounding = _rounding(found, variables, chosen, leading)
    return TableRows(names, values.astype(float), *kinds, function, rounding, periods)


def _periods_of_copies(source: Source, values: np.ndarray) -> np.ndarray:
    """Each row's period: that of a sampler's coordinate with the same draws, or else 0."""
    periods, draws = source.model.periods, source.draws
    if not periods:
        return np.zeros(values.shape[-1])
    few = spread_rows(draws, source.log_weights, _COMPARED)
    known = dict(zip(map(tuple, rows_on_host(draws.tree, draws, few).T.tolist()), periods))
    return np.array(
        [known.get(tuple(x), 0.0) for x in values.reshape(draws.count, -1)[few].T.tolist()]
    )


def _under(name: str, function: Any, draw: PyTree) -> dict[str, PyTree]:
    return {name: function(draw)}


def _chosen(
    variables: dict[str, PyTree], leading: int, labels: Any, coords: Any
) -> dict[str, np.ndarray]:
    """The flat entries of each variable that `coords` keeps, in the order of its labels."""
    chosen = {name: np.arange(Layout.of(x, leading).size) for name, x in variables.items()}
    if coords is None:
        return chosen
    if not isinstance(coords, Mapping):
        raise TypeError('`coords` must map dimensions to labels, such as `{"school": ["a", "b"]}`.')
    dimensions = set()
    for name, x in variables.items():
        numbered = [range(size) for size in getattr(x, "shape", ())[leading:]]
        if axes := named_axes(name, labels.get(name) or numbered):
            dimensions |= {axis.name for axis in axes}
            wanted = (
                np.ravel(np.array(coords[x.name], object)) if x.name in coords else None
                for x in axes
            )
            places = [
                range(len(x)) if y is None else list(dict.fromkeys(map(x.place, y)))
                for x, y in zip(axes, wanted)
            ]
            chosen[name] = chosen[name].reshape(list(map(len, axes)))[np.ix_(*places)].ravel()
    if unknown := [name for name in coords if name not in dimensions]:
        raise ValueError(
            f"`coords` has {unknown[0]!r}, but the rows' dimensions are {sorted(dimensions)}."
        )
    if not any(map(len, chosen.values())):
        raise ValueError("`coords` leaves no row.")
    return chosen


def _rounding(
    found: list[Measured], shown: dict[str, PyTree], chosen: dict[str, np.ndarray], leading: int
) -> Rounding | None:
    """The rounding of the table's rows, which are the `chosen` entries of the variables `shown`."""
    if not any(x.rounding for x in found):
        return None
    rows, parts, count = {}, [], 0
    for name, entries in chosen.items():
        layout = Layout.of(shown[name], leading)
        row = np.full(layout.size, -1)
        row[entries], count = count + np.arange(len(entries)), count + len(entries)
        rows[name] = layout.unflatten(row)
    for values, rounding, _ in found:
        own = Layout.of(values, leading)
        places, row = _by_name(own.unflatten(np.arange(own.size)), "derived"), np.full(own.size, -1)
        for name in places.keys() & rows.keys():
            for place, wanted in zip(*map(jax.tree.leaves, (places[name], rows[name]))):
                row[place] = wanted
        parts.append((rounding, row))
    return in_rows(parts, count)


def _labels(stored: Any) -> list[Any]:
    columns = list(getattr(stored, "columns", ()))
    return labels_of(stored) if has_chain_dimension(stored) else [columns] * bool(columns)


def _by_name(tree: PyTree, default: str) -> dict[str, PyTree]:
    if hasattr(tree, "_asdict"):
        return tree._asdict()
    return (
        by_text(tree.items(), "derived" if default == "derived" else "draws")
        if isinstance(tree, dict)
        else {default: tree}
    )


def _is_or_holds(pattern: str, name: str) -> bool:
    """Whether `name` is `pattern` or part of it, as Stan's `z.real` and `pair:1` are parts."""
    return bool(re.fullmatch(re.escape(pattern) + r"((\.\d+)*(\.real|\.imag|:\d+))*", name))


def _filter(names: list[str], patterns: Any, kind: str | None, derived: list[str]) -> list[str]:
    """The names that the patterns select. All `derived` rows stay, unless some are selected."""
    tests = {None: _is_or_holds, "like": lambda pattern, name: pattern in name, "regex": re.search}
    if kind not in tests:
        raise ValueError(f"`filter_vars` must be None, 'like' or 'regex', not {kind!r}.")
    kept, dropped = [], []
    for pattern in [] if patterns is None else map(str, np.ravel(patterns)):
        found = [name for name in names if tests[kind](pattern.removeprefix("~"), name)]
        if not found:
            raise ValueError(f"`var_names` has {pattern!r}, but the variables are {names}.")
        (dropped if pattern.startswith("~") else kept).extend(found)
    if kept and not set(kept) & set(derived):
        kept += derived
    if not (wanted := [name for name in dict.fromkeys(kept or names) if name not in dropped]):
        raise ValueError("`var_names` leaves no variable.")
    return wanted


def _names(name: str, variable: PyTree, leading: int, labels: Any, separator: str) -> list[str]:
    if labels.get(name):
        entries = itertools.product(*labels[name])
        return [f"{name}[{separator.join(map(str, entry))}]" for entry in entries]
    return Layout.of({name: variable}, leading).names(name)
