"""NumPyro's `MCMC`."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._checks.flaws import marked
from cvjax._inputs.evaluate import evaluate
from cvjax._inputs.scores import value_and_gradient
from cvjax._runtime.alarms import listed
from cvjax._runtime.extras import import_extra
from cvjax.interop._constraints import digits_are_lost, flaws_of, nudged, warn_of_angles
from cvjax.interop._run import Run, split_sites
from cvjax.interop._trace import Trace, changed_data, opened, warn_of_unchecked_data

_SAME = "cvjax needs the same model arguments that `mcmc.run` was given."


def from_numpyro(mcmc: Any, /, *model_args: Any, **model_kwargs: Any) -> Run:
    """A finished run, given the same arguments as `mcmc.run` after its key, or none at all.

    `mcmc` may also be what ArviZ made of the run, or the path of its file. Then the model comes
    next, before its arguments.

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
    if isinstance(mcmc, Trace | str | os.PathLike) or hasattr(type(mcmc), "groups"):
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
    """For draws that end at the last state of `mcmc`."""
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
    if not (model_args or options):
        model_args, options = getattr(mcmc, "_args", ()), recorded_kwargs(mcmc)
    # A Gibbs kernel wraps the model, so that it can hold sites still.
    model = model.args[0] if hasattr(kernel, "inner_kernel") and hasattr(model, "args") else model
    try:
        target = _target(model, model_args, options, posterior)
        if mcmc.postprocess_fn is not None:
            _require_same_point(target.draws, state.z)
        if hasattr(state, "potential_energy"):
            _require_same_model(target.potential, state, target.draws)
        elif model_args is not getattr(mcmc, "_args", None):
            _require_same_arguments(mcmc, model_args, options)
    except Exception as error:
        error.add_note(_SAME)
        raise
    run = Run(posterior, draws=target.draws, chains=True, diverging=diverging, **target.source)
    run._constrain = mcmc.postprocess_fn or target.constrain
    return _with_model(run, model, model_args, options, target.sites)


class _Target(NamedTuple):
    """`source` is the run's log-density or, if there are discrete sites, its scores given those."""

    draws: dict[str, Any]
    source: dict[str, Any]
    potential: Any
    constrain: Any
    sites: dict[str, Any]


def _target(model: Any, arguments: Any, options: Any, posterior: dict[str, Any]) -> _Target:
    numpyro = import_extra("numpyro", "numpyro")
    util, handlers, typical = numpyro.infer.util, numpyro.handlers, _typical(posterior)

    def given(values: dict[str, Any]) -> Any:
        return handlers.condition(handlers.seed(model, 0), values)

    sites = handlers.trace(handlers.substitute(given({}), typical)).get_trace(*arguments, **options)
    free = {n: x["fn"] for n, x in sites.items() if x["type"] == "sample" and not x["is_observed"]}
    names = [name for name, law in free.items() if not law.support.is_discrete]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"The run lacks the latent sites {missing}, and all are needed.")
    if not any(np.size(posterior[name]) for name in names):
        raise ValueError("The model has no continuous latent site, so it has no gradient.")
    latent = {name: np.asarray(posterior[name]) for name in names}
    # A discrete site that the run lacks was summed out.
    held = {n: np.asarray(posterior[n]) for n in free if n not in latent and n in posterior}

    def unconstrain(values: dict[str, Array], held: dict[str, Array]) -> PyTree:
        return util.unconstrain_fn(given(held), arguments, options, values)

    draws, moved = (
        evaluate(unconstrain, "model", 2, x, held) for x in (latent, jax.tree.map(nudged, latent))
    )
    if lost := digits_are_lost(draws, moved):
        draws = jax.tree.map(_finite, draws)
    circular = type(numpyro.distributions.constraints.circular)
    supports = {name: free[name].support for name in names}
    unwrapped = [name.removesuffix("_unwrapped") for name in names if name.endswith("_unwrapped")]
    angles = [
        n for n, s in supports.items() if isinstance(getattr(s, "base_constraint", s), circular)
    ]
    warn_of_angles([*unwrapped, *angles], bool(unwrapped))
    turns = [np.full(draws[n][0, 0].size, n.endswith("_unwrapped")) for n in sorted(names)]
    flaws = flaws_of(lost, np.concatenate(turns))

    def potential(held: dict[str, Array], draw: PyTree) -> Array:
        return util.potential_energy(given(held), arguments, options, draw)

    def constrain(draw: PyTree) -> PyTree:
        return util.constrain_fn(given({}), arguments, options, draw, return_deterministic=True)

    if len(free) > len(latent) + len(held):
        if held:
            raise ValueError("A run that sums over some discrete sites must not sample others.")
        settings = {"model_args": arguments, "model_kwargs": options, "validate_grad": False}
        start = numpyro.infer.init_to_value(values=typical)
        summed = util.initialize_model(jax.random.key(0), model, init_strategy=start, **settings)
        source = {"logdensity": marked(lambda draw: -summed.potential_fn(draw), flaws)}
        return _Target(draws, source, summed.potential_fn, summed.postprocess_fn, sites)
    if not held:
        source = {"logdensity": marked(lambda draw: -potential({}, draw), flaws)}
        return _Target(draws, source, functools.partial(potential, {}), constrain, sites)

    def score(draw: PyTree, held: dict[str, Array]) -> PyTree:
        return value_and_gradient(lambda z: -potential(held, z), draw)[1]

    scores = evaluate(score, "model", 2, draws, held)
    source = {"score": jax.tree.map(lambda x: marked(np.asarray(x), flaws), scores)}
    return _Target(draws, source, None, None, sites)


def _from_trace(trace: Trace, model: Any, arguments: Any, options: dict[str, Any]) -> Run:
    target = _target(model, arguments, options, trace.variables)
    observed = {n: x["value"] for n, x in target.sites.items() if x.get("is_observed")}
    changed = changed_data(
        trace, "observed_data", {n: x for n, x in observed.items() if np.size(x)}
    )
    if changed:
        raise ValueError(f"The data in {listed(changed)} are not those of the saved run. {_SAME}")
    if (recorded := trace.statistic("lp")) is not None and target.potential:
        few = jax.tree.map(lambda x: x[0, :32], target.draws)
        ours, theirs = evaluate(target.potential, "model", 1, few), recorded[0, :32]
        # Some versions of ArviZ store the potential energy under this name.
        error = min(np.median(abs(ours - sign * theirs)) for sign in (1, -1))
        if (
            not error
            <= 1000 * np.finfo(np.asarray(ours).dtype).eps * (100 + abs(theirs).max()) + 1e-2
        ):
            raise ValueError(f"The model does not give the saved run's log-densities. {_SAME}")
    elif changed is None or len(jax.tree.leaves((arguments, options))) > len(observed):
        warn_of_unchecked_data()
    run = trace.run(target.draws, **target.source)
    run._constrain = target.constrain
    return _with_model(run, model, arguments, options, target.sites)


def _with_model(run: Run, model: Any, arguments: Any, options: Any, sites: dict[str, Any]) -> Run:
    numpyro = import_extra("numpyro", "numpyro")
    laws = {name: site for name, site in sites.items() if site["type"] == "sample"}
    latent = [name for name, site in laws.items() if not site["is_observed"]]
    others = [name for name in laws if name not in latent]

    def log_terms(prior: list[str] | None) -> Any:
        if summed := [name for name in latent if name not in run.posterior]:
            raise ValueError(
                f"`sensitivity` cannot split a density that sums over {listed(summed)}."
            )
        groups = split_sites(prior, latent, others)

        def terms(draw: dict[str, Array]) -> Array:
            seeded, values = numpyro.handlers.seed(model, 0), {name: draw[name] for name in latent}
            logs = numpyro.infer.util.compute_log_probs(seeded, arguments, options, values)[0]
            return jnp.stack([sum((logs[name] for name in group), 0.0) for group in groups])

        return terms

    run._log_terms = log_terms
    if improper := [name for name in latent if _is_improper(laws[name]["fn"])]:
        run._unnormalised = f"The prior of {listed(improper)} is improper or masked."
    return run


def _is_improper(law: Any) -> bool:
    if type(law).__name__ == "ImproperUniform" or getattr(law, "_mask", None) is False:
        return True
    return hasattr(law, "base_dist") and _is_improper(law.base_dist)


def recorded_kwargs(mcmc: Any) -> dict[str, Any]:
    """The model's keyword arguments, which `MCMC` keeps from its last run."""
    return dict(getattr(mcmc, "_kwargs", None) or {})


def _typical(latent: dict[str, Any]) -> dict[str, Array]:
    """The draw that is furthest from having rounded to 0 or 1. A `scan` needs it in JAX."""
    arrays = {name: np.asarray(x) for name, x in latent.items()}
    near = ((np.abs(x * 1.0) < 1e-30) | (np.abs(x - 1.0) < 1e-6) for x in arrays.values())
    edges: Any = sum(x.sum(tuple(range(2, x.ndim))) for x in near)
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


def _require_same_arguments(mcmc: Any, arguments: Any, options: Any) -> None:
    """This kernel keeps no potential energy to check them by."""
    ours, theirs = map(jax.tree.leaves, ((arguments, options), (mcmc._args, recorded_kwargs(mcmc))))
    if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
        raise ValueError("These model arguments are not the ones that `mcmc` was run with.")


def _finite(draws: Any) -> np.ndarray:
    draws = np.asarray(draws)
    finite = np.isfinite(draws)
    low, high = draws.min(initial=0, where=finite), draws.max(initial=0, where=finite)
    return np.nan_to_num(draws, nan=low, neginf=low, posinf=high)


def _require_same_model(potential: Any, state: Any, draws: PyTree) -> None:
    """Other data would give other scores, and a wrong answer."""
    stored = np.asarray(state.potential_energy)
    slope = getattr(state, "z_grad", None)
    last, slope = jax.tree.map(lambda z: z[0] if stored.ndim else z, (state.z, slope))
    ours, theirs, eps = (
        float(
            evaluate(potential, "model", 1, jax.tree.map(lambda z: np.asarray(z)[None], last))[0]
        ),
        float(stored.flat[0]),
        np.finfo(stored.dtype).eps,
    )
    if abs(ours - theirs) <= 100 * eps * (100 + abs(theirs)):
        return
    # With large counts the energy is a small difference of large terms, and is lost to rounding.
    # The gradient is what matters. Times the spread, its error is about the shift that it would
    # cause.
    found = value_and_gradient(potential, last)[1]
    for name, z in last.items():
        spread = np.nan_to_num(np.asarray(draws[name]).std((0, 1)))
        rounding = 20 * eps * (1 + np.abs(z)) / np.maximum(spread, 1e-30)
        shift = (
            np.abs(np.asarray(found[name]) - np.asarray(slope[name] if slope else np.inf)) * spread
        )
        if not (shift <= np.minimum(1e3 * eps + rounding, 0.05)).all():
            raise ValueError(
                f"With these model arguments the potential energy of the last draw is {ours:.8g}, "
                f"but `mcmc` recorded {theirs:.8g}."
            )
