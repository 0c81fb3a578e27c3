"""The rows of a summary: which quantities it reports, under what names."""

import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._inputs.layout import Layout
from cvjax.interop import Run


class Rows(NamedTuple):
    """`function` gives the values from one of the sampler's own draws, where that is known."""

    names: list[str]
    values: np.ndarray
    indicators: np.ndarray
    function: Callable[[PyTree], Array] | None


def read_rows(run: Run, var_names: Any, filter_vars: str | None, derived: Any) -> Rows:
    draws = run._posterior_draws()
    posterior = _by_name(run.posterior, "x")
    extra = _derive(run.evaluate, derived)
    if repeated := sorted(posterior.keys() & extra.keys()):
        raise ValueError(f"`derived` repeats the names {repeated} of the run's own variables.")
    variables = posterior | extra
    wanted = _filter(list(variables), var_names, filter_vars)
    names = [row for n in wanted for row in _names(n, variables[n], len(draws.axes), run)]
    leaves = [leaf for name in wanted for leaf in jax.tree.leaves(variables[name])]
    values = np.concatenate([np.asarray(x, float).reshape(*draws.axes, -1) for x in leaves], -1)

    def function(draw: PyTree) -> Array:
        assert run._constrain is not None
        one = run._constrain(draw)
        variables = _by_name(one, "x") | _derive(lambda f: f(one), derived)
        return jnp.concatenate(
            [jnp.ravel(x) for n in wanted for x in jax.tree.leaves(variables[n])]
        )

    indicators = [np.full(x.shape[len(draws.axes) :], x.dtype == bool).ravel() for x in leaves]
    return Rows(names, values, np.concatenate(indicators), function if run._constrain else None)


def _by_name(tree: PyTree, default: str) -> dict[str, PyTree]:
    if hasattr(tree, "_asdict"):
        return tree._asdict()
    return {str(name): x for name, x in tree.items()} if isinstance(tree, dict) else {default: tree}


def _derive(evaluate: Callable[[Any], PyTree], derived: Any) -> dict[str, PyTree]:
    if callable(derived):
        return _by_name(evaluate(derived), "derived")
    if not all(map(callable, (derived or {}).values())):
        raise TypeError("`derived` must map each name to a function of one draw.")
    return {name: evaluate(function) for name, function in (derived or {}).items()}


def _filter(names: list[str], patterns: Any, kind: str | None) -> list[str]:
    tests = {None: str.__eq__, "like": lambda pattern, name: pattern in name, "regex": re.search}
    if kind not in tests:
        raise ValueError(f"`filter_vars` must be None, 'like' or 'regex', not {kind!r}.")
    kept, dropped = [], []
    for pattern in [patterns] if isinstance(patterns, str) else patterns or []:
        found = [name for name in names if tests[kind](pattern.removeprefix("~"), name)]
        if not found:
            raise ValueError(f"`var_names` has {pattern!r}, but the variables are {names}.")
        (dropped if pattern.startswith("~") else kept).extend(found)
    if not (wanted := [name for name in dict.fromkeys(kept or names) if name not in dropped]):
        raise ValueError("`var_names` leaves no variable.")
    return wanted


def _names(name: str, variable: PyTree, leading: int, run: Run) -> list[str]:
    if run.labels.get(name):
        entries = itertools.product(*run.labels[name])
        return [f"{name}[{run._separator.join(map(str, entry))}]" for entry in entries]
    return Layout.of({name: variable}, leading).names(name)
