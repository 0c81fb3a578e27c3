"""Whatever `cvjax.summary` is given, as a `Run`."""

import os
from typing import Any

import equinox as eqx

from cvjax.interop._arviz import from_arviz, has_gradients, opened
from cvjax.interop._numpyro import from_numpyro, recorded_kwargs
from cvjax.interop._pymc import from_pymc, model_in_context
from cvjax.interop._run import Run, from_draws
from cvjax.interop._stan import from_cmdstan, is_cmdstan


def read_run(
    run: Any, arguments: tuple[Any, ...], options: dict[str, Any], ours: dict[str, Any]
) -> tuple[Run, dict[str, Any]]:
    """Also `ours`, the summary's own options, less any that were meant for the model."""
    if hasattr(run, "get_samples"):
        # A model may have an argument named like one of ours. The run knows what it was given.
        shared = {name: x for name, x in recorded_kwargs(run).items() if name in ours}
        theirs = {name for name, x in shared.items() if _same(ours[name], x)}
        options = shared | options if arguments or options else {}
        ours = {name: None if name in theirs else x for name, x in ours.items()}
        return from_numpyro(run, *arguments, **options), ours
    if isinstance(run, Run) or is_cmdstan(run):
        if arguments or options:
            raise TypeError("This `run` holds its own scores, and takes no model arguments.")
        return run if isinstance(run, Run) else from_cmdstan(run), ours
    if not (isinstance(run, str | os.PathLike) or hasattr(type(run), "groups")):
        return from_draws(run, *arguments, **options), ours
    with opened(run) as trace:
        if arguments or options or (model_in_context() and not has_gradients(trace)):
            return from_pymc(trace, *arguments, **options), ours
        return from_arviz(trace), ours


def _same(given: Any, recorded: Any) -> bool:
    return given is recorded or bool(eqx.tree_equal(given, recorded))
