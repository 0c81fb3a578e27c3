"""NumPyro's `MCMC`."""

import functools
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._checks.flaws import Flaws
from cvjax._inputs.evaluate import Function, evaluate
from cvjax._inputs.layout import Layout
from cvjax._inputs.model import Model
from cvjax._inputs.scores import value_and_gradient
from cvjax._runtime.extras import import_extra
from cvjax.interop import _numpyro_data as data
from cvjax.interop._axes import WHOLE, require_shapes
from cvjax.interop._complex import with_real_leaves
from cvjax.interop._conditional import probe_given
from cvjax.interop._constraints import digits_are_lost, flaws_of, nudged, periods_of
from cvjax.interop._hierarchy import LogTerms
from cvjax.interop._numpyro_constants import unnormalised
from cvjax.interop._numpyro_outcome import site_cdf
from cvjax.interop._numpyro_terms import Sites, log_terms, sample_sites, sites_at
from cvjax.interop._recorded import same_values
from cvjax.interop._run import Run
from cvjax.interop._trace import Trace, opened, warn_of_unchecked_data


def from_numpyro(mcmc: Any, /, *model_args: Any, **model_kwargs: Any) -> Run:
    """Read a finished NumPyro `MCMC` as a `Run`.

    Pass the model's arguments as you did to `mcmc.run` after its key, or leave them out to reuse
    those that `mcmc` recorded. `mcmc` may also be an ArviZ trace of the run, or the path of its
    file. Then pass the model next, and its arguments after it.

    NumPyro keeps constrained draws, so they are mapped back to the space that it sampled. The
    log-density there is minus its potential energy, which includes the Jacobian.

    Returns:
        A `Run`, which `cvjax.summary`, `cvjax.estimate` and the others take in place of draws.

    Example:
        ```py
        run = cvjax.interop.from_numpyro(mcmc)
        cvjax.probability(lambda draw: draw["slope"], run, above=0)
        ```
    """
    if (
        isinstance(mcmc, Trace | str | os.PathLike)
        or hasattr(mcmc, "groups")
        or hasattr(mcmc, "coords")
    ):
        if not (model_args and callable(model_args[0])):
            raise TypeError("A saved run needs its NumPyro model, and then the model's arguments.")
        with opened(mcmc) as trace:
            return _from_trace(trace, model_args[0], model_args[1:], model_kwargs)
    if getattr(mcmc, "last_state", None) is None:
        raise ValueError("`mcmc` must be a NumPyro `MCMC` that has been run.")
    diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging")
    posterior = dict(mcmc.get_samples(group_by_chain=True))
    return read_mcmc(mcmc, model_args, model_kwargs, posterior, diverging)


def read_mcmc(
    mcmc: Any, model_args: Any, model_kwargs: Any, posterior: dict[str, Any], diverging: Any
) -> Run:
    """Build the `Run`. `posterior` may span several runs of `mcmc`, but must end with the last."""
    state, kernel = mcmc.last_state, mcmc.sampler
    if hasattr(kernel, "_num_blocks"):
        raise TypeError("`mcmc` sampled with subsets of the data. Use NUTS on all of them.")
    if (model := getattr(kernel, "model", None) or getattr(kernel, "_model", None)) is None:
        raise TypeError(
            "`mcmc` must have sampled a model, with NUTS or another kernel. With a `potential_fn`, "
            "pass the draws and `lambda z: -potential_fn(z)` as the log-density."
        )
    if missing := [name for name in state.z if name not in posterior]:
        raise ValueError(f"`mcmc` did not keep the latent sites {missing}, and all are needed.")
    # These two are `mcmc.run`'s own, and never reach the model.
    options = {k: x for k, x in model_kwargs.items() if k not in ("extra_fields", "init_params")}
    recorded = getattr(mcmc, "_args", ()), recorded_kwargs(mcmc)
    if not (given := bool(model_args or options)):
        model_args, options = recorded
    # A Gibbs kernel may wrap the model, so that it can hold sites still.
    if isinstance(model, functools.partial) and model.func.__module__.startswith("numpyro.infer."):
        model = model.args[0]
    try:
        # A Gibbs kernel records only a conditional energy, which may miss a change in the data.
        if given and not hasattr(state, "potential_energy"):
            data.require_same_arguments(model, (model_args, options), recorded)
        bound = functools.partial(model, *model_args, **options)
        target = _target(bound, {name: x for name, x in posterior.items() if name in state.z})
        if mcmc.postprocess_fn is not None:
            _require_same_point(target.draws, state.z)
        if hasattr(state, "potential_energy"):
            data.require_same_energy(target.potential, state, target.draws)
        elif inner := _last_hmc_state(state):
            held = {n: np.asarray(posterior[n])[0, -1] for n in state.z if n not in inner.z}
            if all(name in state.z for name in sample_sites(target.sites, False)):
                potential = functools.partial(_potential, bound, held)
                data.require_same_energy(potential, inner, target.draws)
    except Exception as error:
        error.add_note(data.SAME)
        raise
    found = _described(target, bound, mcmc.postprocess_fn or target.constrain)
    arguments = {"draws": target.draws, "chains": True, "diverging": diverging}
    arguments |= {} if target.scores is None else {"score": target.scores}
    return Run(with_real_leaves(posterior), model=found, **arguments)


def _last_hmc_state(state: Any) -> Any:
    """The state of a Gibbs kernel's HMC step, if no later step has moved any site."""
    inner = getattr(state, "block_states", [getattr(state, "hmc_state", None)])[-1]
    return inner if hasattr(inner, "potential_energy") else None


def _potential(model: Any, held: dict[str, Any], draw: PyTree) -> Array:
    util = import_extra("numpyro", "numpyro").infer.util
    return util.potential_energy(_given(model, held), (), {}, draw)


def _given(model: Any, held: dict[str, Any]) -> Any:
    handlers = import_extra("numpyro", "numpyro").handlers
    return handlers.condition(handlers.seed(model, 0), held)


class _Target(NamedTuple):
    """The sampled distribution and its draws.

    Attributes:
        latent: The draws of the latent sites, as NumPyro keeps them.
        draws: The draws of the continuous sites, unconstrained.
        scores: The scores given the discrete sites, if any were sampled. `potential` is then None.
        sites: The model's trace at one draw.
    """

    latent: dict[str, Any]
    flaws: Flaws | None
    scores: PyTree | None
    potential: Any
    constrain: Any
    draws: dict[str, Any]
    periods: tuple[float, ...]
    sites: Sites


def _target(model: Any, posterior: dict[str, Any]) -> _Target:
    """`model` takes no arguments, and `posterior` holds only its latent sites."""
    numpyro, typical = import_extra("numpyro", "numpyro"), _typical(posterior)
    util, sites = numpyro.infer.util, sites_at(model, typical)
    free = {name: sites[name]["fn"] for name in sample_sites(sites, False)}
    names = [name for name, law in free.items() if not law.support.is_discrete]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"The run lacks the latent sites {missing}, and all are needed. {WHOLE}")
    if not any(np.size(posterior[name]) for name in names):
        raise ValueError("The model has no continuous latent site, so it has no gradient.")
    latent = {name: np.asarray(posterior[name]) for name in names}
    # A discrete site that the run lacks was summed out.
    held = {n: np.asarray(posterior[n]) for n in free if n not in latent and n in posterior}

    def unconstrain(values: dict[str, Array], held: dict[str, Array]) -> PyTree:
        return util.unconstrain_fn(_given(model, held), (), {}, values)

    draws, moved = (
        evaluate(unconstrain, "model", 2, x, held) for x in (latent, jax.tree.map(nudged, latent))
    )
    if lost := digits_are_lost(draws, moved):
        draws = jax.tree.map(_finite, draws)
    turns = [np.full(draws[n][0, 0].size, _is_unwrapped(n, sites)) for n in sorted(names)]
    flaws, periods = flaws_of(lost), periods_of(np.concatenate(turns))
    target = functools.partial(_Target, draws=draws, periods=periods, sites=sites)

    potential = functools.partial(_potential, model)

    def constrain(draw: PyTree) -> PyTree:
        return util.constrain_fn(_given(model, {}), (), {}, draw, return_deterministic=True)

    if len(free) > len(latent) + len(held):
        if held:
            raise ValueError("A run that sums over some discrete sites must not sample others.")
        key, start = jax.random.key(0), numpyro.infer.init_to_value(values=typical)
        summed = util.initialize_model(key, model, init_strategy=start, validate_grad=False)
        return target(latent, flaws, None, summed.potential_fn, summed.postprocess_fn)
    if not held:
        return target(latent, flaws, None, functools.partial(potential, {}), constrain)
    scores, flaws = _probed_scores(potential, draws, held, flaws, periods)
    return target(latent | held, flaws, scores, None, None)


def _is_unwrapped(name: str, sites: Sites) -> bool:
    """Whether `CircularReparam` made this site, which has an angle anywhere on the line."""
    stem = name.removesuffix("_unwrapped")
    return stem != name and stem in sites and f"{stem}_factor" in sites


def _circular(sites: Sites) -> tuple[str, ...]:
    """The sites that are angles. Without `CircularReparam`, NumPyro samples them on an interval."""
    circle = type(import_extra("numpyro", "numpyro").distributions.constraints.circular)
    names = []
    for name in sample_sites(sites, False):
        support = sites[name]["fn"].support
        if _is_unwrapped(name, sites):
            names += [name, name.removesuffix("_unwrapped")]
        elif isinstance(getattr(support, "base_constraint", support), circle):
            names.append(name)
    return tuple(names)


def _probed_scores(
    potential: Any,
    draws: dict[str, Any],
    held: dict[str, Any],
    flaws: Flaws | None,
    periods: tuple[float, ...],
) -> tuple[PyTree, Flaws]:
    """The scores given the `held` discrete sites, and the flaws that the probe finds.

    The probe runs here because the `Run` does not keep this conditional density.
    """

    def density(draw: PyTree, held: dict[str, Array]) -> tuple[Array, PyTree]:
        return value_and_gradient(lambda z: -potential(held, z), draw)

    function, layout = Function(density, "model", 2, draws, held), Layout.of(draws, 2)
    logs, scores = jax.tree.map(np.asarray, function.at(draws, held))

    def conditional(points: np.ndarray, held: dict[str, Any]) -> tuple[Any, Any]:
        logs, scores = function.batched(layout.unflatten(points), held)
        return logs.astype(float), layout.flatten(scores, len(points), float)

    points, slopes = (
        np.asarray(layout.flatten(jax.device_get(x), logs.size, logs.dtype)).reshape(
            *logs.shape, -1
        )
        for x in (draws, scores)
    )
    flaws = probe_given(
        conditional, held, (points, logs, slopes), layout.names("x"), flaws, periods
    )
    return scores, flaws


def _from_trace(trace: Trace, model: Any, arguments: Any, options: dict[str, Any]) -> Run:
    bound = functools.partial(model, *arguments, **options)
    shapes, dims = _layout(bound)
    stored = trace.in_model_order(dims, {})
    require_shapes(stored, shapes)
    target = _target(bound, {name: stored[name] for name in shapes if name in stored})
    all_kept = data.require_same_observations(trace, bound, target.sites, target.latent)
    if not data.require_same_energies(trace, target.sites, target.potential, target.draws):
        data.require_same_likelihoods(trace, bound, target.sites, target.latent)
        observed = sample_sites(target.sites, True)
        if not all_kept or len(jax.tree.leaves((arguments, options))) > len(observed):
            warn_of_unchecked_data()
    as_sampled = all(
        x.shape[2:] == np.shape(target.sites[name]["value"])
        and same_values(x, trace.variables[name])
        for name, x in stored.items()
        if name in dims
    )
    found = _described(target, bound, target.constrain if as_sampled else None, as_sampled)
    return trace.run(found, target.draws, target.scores)


def _layout(model: Any) -> tuple[dict[str, tuple[int, ...]], dict[str, list[str | None]]]:
    """The shapes of the latent sites, and the names of all sites' axes. Nothing is computed."""
    numpyro, found = import_extra("numpyro", "numpyro"), []

    def look() -> None:
        start = numpyro.infer.init_to_feasible
        sites = sites_at(numpyro.handlers.substitute(_given(model, {}), substitute_fn=start), {})
        shapes = {name: np.shape(sites[name]["value"]) for name in sample_sites(sites, False)}
        found.append((shapes, data.axis_names(sites)))

    jax.eval_shape(look)
    return found[0]


def _described(target: _Target, model: Any, constrain: Any, as_sampled: bool = True) -> Model:
    """Build the `Model`. `as_sampled` says that the run's `posterior` is in the model's layout.

    Only then can the model be called on a draw of `posterior`.
    """

    def terms(prior: list[str] | None) -> LogTerms:
        prior, logs = log_terms(model, target.sites, target.latent, prior)
        return LogTerms(prior, logs if as_sampled else evaluate(logs, "model", 2, target.latent))

    arguments = jax.tree.leaves((model.args, model.keywords))
    return Model(
        logdensity=target.potential and (lambda draw: -target.potential(draw)),
        constrain=constrain and (lambda draw: with_real_leaves(constrain(draw))),
        periods=target.periods,
        circular=_circular(target.sites),
        flaws=target.flaws,
        unnormalised=unnormalised(model, target.sites, target.latent, arguments),
        log_terms=terms,
        outcome=functools.partial(site_cdf, model, target.sites, [*target.latent])
        if as_sampled
        else None,
    )


def recorded_kwargs(mcmc: Any) -> dict[str, Any]:
    """The model's keyword arguments, which `MCMC` keeps from its last run."""
    return dict(getattr(mcmc, "_kwargs", None) or {})


def _typical(latent: dict[str, Any]) -> dict[str, Array]:
    """The draw with the fewest entries that rounded to 0 or 1, in JAX arrays as `scan` needs."""
    arrays = {name: np.asarray(x) for name, x in latent.items()}
    near = ((np.abs(x * 1.0) < 1e-30) | (np.abs(x - 1.0) < 1e-6) for x in arrays.values())
    edges = np.asarray(sum(x.sum(tuple(range(2, x.ndim))) for x in near))
    place = np.unravel_index(edges.argmin(), edges.shape)
    return {name: jax.device_put(x[place]) for name, x in arrays.items()}


def _require_same_point(draws: dict[str, Any], last: dict[str, Any]) -> None:
    for name, z in draws.items():
        ours, theirs = np.asarray(z)[:, -1], np.asarray(last[name])
        close = 1e-3 * np.nan_to_num(np.asarray(z).std((0, 1))) + 1e-5 * abs(ours)
        if ours.size != theirs.size or not (abs(ours - theirs.reshape(ours.shape)) <= close).all():
            raise ValueError(
                f"The `postprocess_fn` of `mcmc` changed the draws of {name}, so they cannot be "
                "mapped back. Sample without it, and pass that function as `derived`."
            )


def _finite(draws: Any) -> np.ndarray:
    """A draw that rounded onto a boundary maps to infinity. The outermost finite one stands in."""
    draws = np.asarray(draws)
    finite = np.isfinite(draws)
    low, high = draws.min(initial=0, where=finite), draws.max(initial=0, where=finite)
    return np.nan_to_num(draws, nan=low, neginf=low, posinf=high)
