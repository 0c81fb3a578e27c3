"""Any library's run, as a `Run`."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax

from cvjax._runtime.limits import require_known_options
from cvjax.interop._arviz import from_arviz, has_gradients
from cvjax.interop._bambi import is_bambi
from cvjax.interop._numpyro import from_numpyro, recorded_kwargs
from cvjax.interop._pymc import from_pymc, model_in_context
from cvjax.interop._recorded import same_values
from cvjax.interop._run import Run
from cvjax.interop._stan import from_cmdstan
from cvjax.interop._stan_files import is_cmdstan
from cvjax.interop._trace import opened


def read_run(
    run: Any, arguments: tuple[Any, ...], options: dict[str, Any], ours: dict[str, Any]
) -> tuple[Run, dict[str, Any]]:
    """Return the `Run`, and the summary's options `ours`, with None for any meant for the model."""
    is_numpyro = hasattr(type(run), "get_samples")
    recorded = recorded_kwargs(run) if is_numpyro else {}
    if is_numpyro:
        # A model argument may share its name with a cvjax option. The run records which it got.
        shared = {name: x for name, x in recorded.items() if name in ours}
        theirs = {name for name, x in shared.items() if _same(ours[name], x)}
        if arguments or options:
            _require_arguments(_model_of(run), options, ours)
        options = shared | options if arguments or options else {}
        ours = {name: None if name in theirs else x for name, x in ours.items()}
        return from_numpyro(run, *arguments, **options), ours
    if isinstance(run, Run):
        if arguments or "model" in options:
            raise TypeError("This `run` holds its own scores, and takes no model arguments.")
        require_known_options(options, [*ours], "a `Run`, which holds its own scores")
        return run, ours
    if is_cmdstan(run):
        require_known_options(options, [*ours, "model", "data"], "a Stan run")
        return from_cmdstan(run, *arguments, **options), ours
    with opened(run) as trace:
        model = arguments[0] if arguments else options.get("model")
        # NumPyro's models are functions, and PyMC's are not.
        if callable(model) and not hasattr(model, "free_RVs"):
            rest = options if arguments else {n: x for n, x in options.items() if n != "model"}
            _require_arguments(model, rest, ours)
            theirs = _theirs(model, ours)
            ours = ours | dict.fromkeys(theirs)
            return from_numpyro(trace, model, *arguments[1:], **rest, **theirs), ours
        require_known_options(options, [*ours, "model"], "a trace")
        if arguments or options or (model_in_context() and not has_gradients(trace)):
            return from_pymc(trace, *arguments, **options), ours
        return from_arviz(trace), ours


def _model_of(mcmc: Any) -> Any:
    return getattr(getattr(mcmc, "sampler", None), "model", None)


def _parameters(model: Any) -> list[str] | None:
    """The model's parameter names, or None if it takes any keyword or has no signature."""
    try:
        parameters = inspect.signature(model).parameters
    except (TypeError, ValueError):
        return None
    return None if any(x.kind == x.VAR_KEYWORD for x in parameters.values()) else list(parameters)


def _theirs(model: Any, ours: dict[str, Any]) -> dict[str, Any]:
    """Whichever of the options `coords` and `kind` are meant for the model, which may use them."""
    own = _parameters(model)
    given = {name: ours[name] for name in ("coords", "kind") if ours.get(name) is not None}
    if own is not None:
        return {name: x for name, x in given.items() if name in own}
    # The model takes any keyword, so it gets each value that is invalid as a cvjax option.
    kinds = "all", "stats", "diagnostics"
    return {
        n: x
        for n, x in given.items()
        if not (isinstance(x, Mapping) or (isinstance(x, str) and x in kinds))
    }


def _require_arguments(model: Any, options: dict[str, Any], ours: dict[str, Any]) -> None:
    if (own := _parameters(model)) is not None:
        known = [*ours, *own, "extra_fields", "init_params"]
        require_known_options(options, known, "a NumPyro run, nor an argument of its model")


def has_model(arguments: tuple[Any, ...], options: Any, ours: dict[str, Any]) -> bool:
    """Whether the arguments after xarray's draws hold a model, and not a log-density."""
    model = arguments[0] if arguments else options.get("model")
    if model is None:
        return not (arguments or options) and model_in_context() is not None
    if hasattr(model, "free_RVs") or is_bambi(model) or arguments[1:]:
        return True
    # A NumPyro model comes with all its arguments, whereas a log-density still needs its draw.
    try:
        signature = inspect.signature(model)
        signature.bind(
            **{name: x for name, x in options.items() if name != "model"}, **_theirs(model, ours)
        )
    except (TypeError, ValueError):
        return False
    return all(x.kind != x.VAR_POSITIONAL for x in signature.parameters.values())


def _same(given: Any, recorded: Any) -> bool:
    (ours, a), (theirs, b) = map(jax.tree.flatten, (given, recorded))
    return a == b and all(map(same_values, ours, theirs))
