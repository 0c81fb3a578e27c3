"""A table of posterior means and standard deviations."""

import itertools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from cvjax._api.estimate import estimate_targets
from cvjax._inputs.gather import read_log_weights
from cvjax._inputs.layout import Layout
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._runtime.alarms import FallbackWarning, warn
from cvjax._runtime.extras import import_extra
from cvjax.interop import Run, from_arviz, from_draws, from_numpyro

Function = Callable[[PyTree], PyTree]


def summary(
    run: Any,
    /,
    *model_args: Any,
    var_names: str | Sequence[str] | None = None,
    filter_vars: Literal["like", "regex"] | None = None,
    derived: Mapping[str, Function] | Function | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    key: PRNGKeyArray | None = None,
    **model_kwargs: Any,
) -> Any:
    """A pandas table with a row for each scalar in a finished run, in the manner of ArviZ's.

    The columns are `mean`, `sd`, `mcse_mean` and `mcse_sd`; the same four with `plain_` in front;
    and the `variance_reduction` of the mean.

    Args:
        run: A NumPyro `MCMC`; an ArviZ `InferenceData` or `DataTree`, or its netCDF file; plain
            draws; or a `cvjax.interop.Run`.
        model_args: For NumPyro, the model's arguments. For plain draws, the log-density.
        var_names: The variables to report. A name that starts with `~` is left out.
        filter_vars: Read `var_names` as parts of names, or as regular expressions.
        derived: More quantities, by name: functions of one draw of the constrained variables.
            One function that returns a dictionary works too.
        method: As for `estimate`.
        split: Likewise.
        key: Likewise.
        model_kwargs: For NumPyro, the model's keyword arguments. For plain draws, `score`,
            `chains` and `log_weights`.
    """
    pandas = import_extra("pandas", "pandas")
    run = _adapt(run, model_args, model_kwargs)
    draws, extra = run._posterior_draws(), _derive(run, derived)
    posterior = _by_name(run.posterior, "x")
    if repeated := sorted(posterior.keys() & extra.keys()):
        raise ValueError(f"`derived` repeats the names {repeated} of the run's own variables.")
    variables = posterior | extra
    wanted = _filter(list(variables), var_names, filter_vars)
    names = [row for n in wanted for row in _rows(n, variables[n], len(draws.axes), run.labels)]
    leaves = [leaf for name in wanted for leaf in jax.tree.leaves(variables[name])]
    values = np.concatenate([np.asarray(x, float).reshape(*draws.axes, -1) for x in leaves], -1)

    log_weights = read_log_weights(run.get("log_weights"), draws)
    present = (
        np.ones(draws.axes, bool) if log_weights is None else np.asarray(log_weights) > -np.inf
    )
    if (bad := ~np.isfinite(values[present]).all(0)).any():
        raise ValueError(
            f"`{names[bad.argmax()]}` holds NaN or infinity. Leave it out of `var_names`."
        )
    centre = np.mean(values[present], 0) if present.any() else 0
    centred = np.stack([values - centre, (values - centre) ** 2], -1)
    result = estimate_targets(centred, run, method, split, key)
    ours, plain = _moments(result.value, result.stderr), _moments(result.plain, result.plain_stderr)
    if (lost := (ours["sd"] == 0) & (plain["sd"] > 0)).any():
        message = f"The controlled variance of `{names[lost.argmax()]}` is not positive."
        warn(f"{message} Its plain `sd` is used.", FallbackWarning)
        ours |= {name: np.where(lost, plain[name], ours[name]) for name in ("sd", "mcse_sd")}
    table = pandas.DataFrame(ours | {f"plain_{name}": x for name, x in plain.items()}, index=names)
    table["mean"] += centre
    table["plain_mean"] += centre
    table["variance_reduction"] = np.asarray(result.variance_reduction, float)[:, 0]
    return table


def _adapt(run: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Run:
    if hasattr(run, "get_samples"):
        return from_numpyro(run, *arguments, **options)
    is_trace = isinstance(run, str | os.PathLike) or hasattr(type(run), "groups")
    if not (is_trace or isinstance(run, Run)):
        return from_draws(run, *arguments, **options)
    if arguments or options:
        raise TypeError("This `run` holds its own scores, and takes no model arguments.")
    return run if isinstance(run, Run) else from_arviz(run)


def _by_name(tree: PyTree, default: str) -> dict[str, PyTree]:
    if hasattr(tree, "_asdict"):
        return tree._asdict()
    return {str(name): x for name, x in tree.items()} if isinstance(tree, dict) else {default: tree}


def _derive(run: Run, derived: Any) -> dict[str, PyTree]:
    if callable(derived):
        return _by_name(run.evaluate(derived), "derived")
    if not all(map(callable, (derived or {}).values())):
        raise TypeError("`derived` must map each name to a function of one draw.")
    return {name: run.evaluate(function) for name, function in (derived or {}).items()}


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


def _rows(name: str, variable: PyTree, leading: int, labels: dict[str, list[Any]]) -> list[str]:
    if labels.get(name):
        return [f"{name}[{', '.join(map(str, x))}]" for x in itertools.product(*labels[name])]
    return Layout.of({name: variable}, leading).names(name)


def _moments(value: Any, stderr: Any) -> dict[str, np.ndarray]:
    """From the first two moments about a point near the mean."""
    (mean, square), (mean_error, square_error) = (
        np.asarray(value, float).T,
        np.asarray(stderr, float).T,
    )
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    # The errors of the two moments may be correlated, so they add as if fully so.
    sd_error = (square_error + 2 * np.abs(mean) * mean_error) / np.where(sd > 0, 2 * sd, 1)
    return {"mean": mean, "sd": sd, "mcse_mean": mean_error, "mcse_sd": sd_error}
