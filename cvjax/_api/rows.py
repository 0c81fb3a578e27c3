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

from cvjax._inputs.gauge import Measured
from cvjax._inputs.layout import Layout, by_text, has_chain_dimension, labels_of
from cvjax._inputs.rounding import Rounding, in_rows
from cvjax._inputs.source import Source
from cvjax._runtime.limits import require_room_for_values

# The bytes that a table takes at its peak, for each value (`benchmarks.memory`).
_ROOM = 64


class TableRows(NamedTuple):
    """The quantities of a table.

    Attributes:
        indicators: Which are booleans.
        derived: Which came from `derived`.
        computed: Which of those came from a function.
        function: Gives the values from one draw of the named variables. A stored row gets zero.
        rounding: That of the values, if it is coarse enough to matter.
    """

    names: list[str]
    values: np.ndarray
    indicators: np.ndarray
    derived: np.ndarray
    computed: np.ndarray
    function: Callable[[PyTree], Array]
    rounding: Rounding | None


def read_rows(source: Source, var_names: Any, filter_vars: str | None, derived: Any) -> TableRows:
    gauge, model = source.variables, source.model
    draws = gauge.draws
    posterior, leading = _by_name(source.named, "x"), len(draws.axes)
    derived = getattr(derived, "data_vars", derived)
    if not (derived is None or callable(derived) or isinstance(derived, Mapping)):
        raise TypeError("`derived` must map each name to a function of one draw, or to its values.")
    stored = (
        {}
        if callable(derived)
        else {str(n): x for n, x in (derived or {}).items() if not callable(x)}
    )
    # With `var_names`, a quantity may be computed and then left out.
    measure = functools.partial(gauge.measure, room=_ROOM) if var_names is None else gauge.measure
    if callable(derived):
        found = [measure(derived, "derived")]
        extra = _by_name(found[0].values, "derived")
    else:
        each = _derive(measure, derived)
        found = [Measured({name: x.values}, x.rounding) for name, x in each.items()]
        extra = {name: x.values for name, x in each.items()}
    if repeated := sorted(posterior.keys() & extra.keys()):
        raise ValueError(f"`derived` repeats the names {repeated} of the run's own variables.")
    wanted = _filter([*posterior, *extra], var_names, filter_vars, list(extra))
    if own := {name: posterior[name] for name in wanted if name in posterior}:
        found.append(gauge.measure(own, "posterior", _ROOM))
    variables = extra | (found[-1].values if own else {})
    entries = Layout.of([variables[name] for name in wanted], leading).size
    require_room_for_values(draws.count, entries, _ROOM, "summary")
    labels = dict(model.labels) | {name: _labels(x) for name, x in stored.items()}
    names = [x for n in wanted for x in _names(n, variables[n], leading, labels, model.separator)]
    leaves = [(name, leaf) for name in wanted for leaf in jax.tree.leaves(variables[name])]
    values = np.concatenate(
        [np.asarray(x, float).reshape(draws.count, x.size // draws.count) for _, x in leaves], 1
    )

    def derive(one: PyTree) -> dict[str, PyTree]:
        return _derive(lambda f, _: f(one) if callable(f) else (), derived)

    def function(one: PyTree) -> Array:
        # A row that JAX cannot compute has no derivative to offer, so any constant stands in.
        known = _by_name(one, "x") | {n: x for n, x in derive(one).items() if n not in stored}
        zeros = jax.tree.map(lambda x: np.zeros(x.shape[leading:]), variables)
        return jnp.concatenate(
            [jnp.ravel(x) for n in wanted for x in jax.tree.leaves(known.get(n, zeros[n]))]
        )

    def flags(holds: Callable[[str, Any], bool]) -> np.ndarray:
        return np.concatenate([np.full(x.shape[leading:], holds(n, x)).ravel() for n, x in leaves])

    kinds = flags(lambda _, x: x.dtype == bool), flags(lambda name, _: name in extra)
    computed = flags(lambda name, _: name in extra and name not in stored)
    rounding = _rounding(found, {name: variables[name] for name in wanted}, leading)
    return TableRows(names, values.reshape(*draws.axes, -1), *kinds, computed, function, rounding)


def _rounding(found: list[Measured], shown: dict[str, PyTree], leading: int) -> Rounding | None:
    """That of the table's rows, which are the entries of the variables `shown`, in their order."""
    if not any(x.rounding for x in found):
        return None
    layout = Layout.of(list(shown.values()), leading)
    rows, parts = dict(zip(shown, layout.unflatten(np.arange(layout.size)))), []
    for values, rounding in found:
        own = Layout.of(values, leading)
        places, row = _by_name(own.unflatten(np.arange(own.size)), "derived"), np.full(own.size, -1)
        for name in places.keys() & rows.keys():
            for place, wanted in zip(*map(jax.tree.leaves, (places[name], rows[name]))):
                row[place] = wanted
        parts.append((rounding, row))
    return in_rows(parts, layout.size)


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


def _derive(evaluate: Callable[[Any, str], PyTree], derived: Any) -> dict[str, PyTree]:
    if callable(derived):
        return _by_name(evaluate(derived, "derived"), "derived")
    found = ((n, evaluate(x, f"derived[{n!r}]")) for n, x in (derived or {}).items())
    return by_text(found, "derived")


def _is_or_holds(pattern: str, name: str) -> bool:
    """Stan's complex `z` holds `z.real`, and its tuple `pair` holds `pair:1`."""
    return bool(re.fullmatch(re.escape(pattern) + r"((\.\d+)*(\.real|\.imag|:\d+))*", name))


def _filter(names: list[str], patterns: Any, kind: str | None, derived: list[str]) -> list[str]:
    """All the `derived` rows stay, unless the patterns choose among them."""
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
