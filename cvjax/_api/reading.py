"""Read plain draws, or another library's run, into a `Source`."""

import importlib
import os
from typing import Any

from cvjax._inputs.source import Source, read_source
from cvjax._runtime.limits import require_known_options

_WITH_DRAWS = ["logdensity", "score", "chains", "log_weights", "diverging", "superchains", "period"]
# Options of `arviz.summary`, and what to do here instead.
_INTERVAL = "For an interval, pass `hdi_prob`, or `quantiles` such as `[0.03, 0.97]`."
_NOT_OURS = dict.fromkeys(("ci_prob", "ci_kind"), _INTERVAL) | {
    "round_to": "Call `round` on the table.",
    "stat_funcs": "For functions of a draw, pass `derived`.",
}


def is_run(
    draws: Any, arguments: tuple[Any, ...], options: dict[str, Any], ours: dict[str, Any]
) -> bool:
    """Whether this is another library's run, the path of one, or a `Run`."""
    if hasattr(draws, "_estimator"):
        raise TypeError("This is a `Posterior`, so call its own method, such as `summary()`.")
    if hasattr(draws, "coords") and not hasattr(type(draws), "groups"):
        return _readers().has_model(arguments, options, ours)
    first = draws[0] if isinstance(draws, list | tuple) and draws else draws
    marks = "_as_source", "get_samples", "groups", "stan_variables"
    return isinstance(first, str | os.PathLike) or any(hasattr(type(draws), x) for x in marks)


def read(
    run: Any, arguments: tuple[Any, ...], options: dict[str, Any], ours: dict[str, Any]
) -> tuple[Source, dict[str, Any]]:
    """The `Source`, and cvjax's options `ours` less any that were meant for a NumPyro model."""
    for name in sorted(options.keys() & _NOT_OURS.keys() - set(getattr(run, "_kwargs", ()) or ())):
        raise TypeError(f"`{name}` is an option of ArviZ's summary, not ours. {_NOT_OURS[name]}")
    options = dict(options)
    superchains = options.pop("superchains", None)
    if is_run(run, arguments, options, ours):
        run, ours = _readers().read_run(run, arguments, options, ours)
        source = run._as_source()
    else:
        require_known_options(options, [*ours, *_WITH_DRAWS], "plain draws")
        source = read_source(run, *arguments, **options)
    return source.with_superchains(superchains), ours


def read_draws_or_run(
    draws: Any, logdensity: Any, chains: bool = False, superchains: Any = None, **given: Any
) -> Source:
    """Read the arguments of `estimate`. For a run, `logdensity` holds its model."""
    if is_run(draws, (logdensity,), {}, {}):
        for name in (name for name, value in given.items() if value is not None):
            raise TypeError(
                f"A run holds its own scores, weights and periods, so leave out `{name}`."
            )
        source = read(draws, () if logdensity is None else (logdensity,), {}, {})[0]
    else:
        source = read_source(draws, logdensity, chains=chains, **given)
    return source.with_superchains(superchains)


def _readers() -> Any:
    """The module that reads other libraries' runs, imported only when it is needed."""
    return importlib.import_module("cvjax.interop._any")
