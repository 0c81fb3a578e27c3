"""NumPyro's `MCMC`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._checks.flaws import marked
from cvjax._inputs.evaluate import evaluate
from cvjax._inputs.scores import value_and_gradient
from cvjax._runtime.extras import import_extra
from cvjax.interop._constraints import digits_are_lost, flaws_of, nudged, warn_of_angles
from cvjax.interop._run import Run


def from_numpyro(mcmc: Any, /, *model_args: Any, **model_kwargs: Any) -> Run:
    """A finished run, given the same arguments as `mcmc.run` after its key, or none at all.

    NumPyro keeps constrained draws, so they are mapped back to the space that it sampled. The
    log-density there is minus its potential energy, which includes the Jacobian.
    """
    numpyro = import_extra("numpyro", "numpyro")
    if getattr(mcmc, "last_state", None) is None:
        raise ValueError("`mcmc` must be a NumPyro `MCMC` that has been run.")
    state, model = mcmc.last_state, getattr(mcmc.sampler, "model", None)
    if model is None or not hasattr(state, "potential_energy"):
        raise TypeError(
            "`mcmc` must have sampled a model with NUTS, HMC or BarkerMH. With a `potential_fn`, "
            "pass the draws and `lambda z: -potential_fn(z)` as the log-density."
        )
    posterior = dict(mcmc.get_samples(group_by_chain=True))
    if missing := [name for name in state.z if name not in posterior]:
        raise ValueError(f"`mcmc` did not keep the latent sites {missing}, and all are needed.")
    # These two are `mcmc.run`'s own, and never reach the model.
    model_kwargs = {
        k: x for k, x in model_kwargs.items() if k not in ("extra_fields", "init_params")
    }
    if not (model_args or model_kwargs):
        model_args, model_kwargs = getattr(mcmc, "_args", ()), recorded_kwargs(mcmc)
    util, seeded = numpyro.infer.util, numpyro.handlers.seed(model, 0)
    latent = {name: np.asarray(posterior[name]) for name in state.z}

    def unconstrain(sites: dict[str, Array]) -> PyTree:
        return util.unconstrain_fn(seeded, model_args, model_kwargs, sites)

    try:
        model_info = util.initialize_model(
            jax.random.key(0),
            model,
            init_strategy=numpyro.infer.init_to_value(values=_typical(latent)),
            model_args=model_args,
            model_kwargs=model_kwargs,
            forward_mode_differentiation=getattr(
                mcmc.sampler, "_forward_mode_differentiation", False
            ),
            validate_grad=False,
        )
        draws, moved = (
            evaluate(unconstrain, "model", 2, x) for x in (latent, jax.tree.map(nudged, latent))
        )
        _require_same_model(model_info.potential_fn, state, draws)
    except Exception as error:
        error.add_note("cvjax needs the same model arguments that `mcmc.run` was given.")
        raise

    def logdensity(draw: PyTree) -> Array:
        return -model_info.potential_fn(draw)

    lost = digits_are_lost(draws, moved)
    if lost:
        draws = jax.tree.map(_finite, draws)
    circular = type(numpyro.distributions.constraints.circular)
    supports = {n: site["fn"].support for n, site in model_info.model_trace.items() if n in latent}
    unwrapped = [n.removesuffix("_unwrapped") for n in latent if n.endswith("_unwrapped")]
    angles = [
        n for n, s in supports.items() if isinstance(getattr(s, "base_constraint", s), circular)
    ]
    warn_of_angles([*unwrapped, *angles], bool(unwrapped))
    diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging")
    density = marked(logdensity, flaws_of(lost, bool(unwrapped)))
    run = Run(posterior, draws=draws, logdensity=density, chains=True, diverging=diverging)
    run._constrain = model_info.postprocess_fn
    return run


def recorded_kwargs(mcmc: Any) -> dict[str, Any]:
    """The model's keyword arguments, which `MCMC` keeps from its last run."""
    return dict(getattr(mcmc, "_kwargs", None) or {})


def _typical(latent: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draw that is furthest from having rounded to 0 or 1."""
    flat = np.concatenate([x.reshape(*x.shape[:2], -1) for x in latent.values()], 2)
    edges = ((np.abs(flat) < 1e-30) | (np.abs(flat - 1) < 1e-6)).sum(2)
    place = np.unravel_index(edges.argmin(), edges.shape)
    return {name: x[place] for name, x in latent.items()}


def _finite(draws: Any) -> np.ndarray:
    draws = np.asarray(draws)
    finite = np.isfinite(draws)
    low, high = draws.min(initial=0, where=finite), draws.max(initial=0, where=finite)
    return np.nan_to_num(draws, nan=low, neginf=low, posinf=high)


def _require_same_model(potential: Any, state: Any, draws: PyTree) -> None:
    """Other data would give other scores, and a wrong answer."""
    stored = np.asarray(state.potential_energy)
    last, slope = jax.tree.map(lambda z: z[0] if stored.ndim else z, (state.z, state.z_grad))
    ours, theirs, eps = float(potential(last)), float(stored.flat[0]), np.finfo(stored.dtype).eps
    if abs(ours - theirs) <= 100 * eps * (100 + abs(theirs)):
        return
    # With large counts the energy is a small difference of large terms, and is lost to rounding.
    # The gradient is what matters. Times the spread, its error is about the shift that it would
    # cause.
    found = value_and_gradient(potential, last)[1]
    for name, z in last.items():
        spread = np.nan_to_num(np.asarray(draws[name]).std((0, 1)))
        rounding = 20 * eps * (1 + np.abs(z)) / np.maximum(spread, 1e-30)
        shift = np.abs(np.asarray(found[name]) - np.asarray(slope[name])) * spread
        if not (shift <= np.minimum(1e3 * eps + rounding, 0.05)).all():
            raise ValueError(
                f"With these model arguments the potential energy of the last draw is {ours:.8g}, "
                f"but `mcmc` recorded {theirs:.8g}."
            )
