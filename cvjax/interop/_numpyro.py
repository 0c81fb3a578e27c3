"""NumPyro's `MCMC`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._inputs.evaluate import evaluate
from cvjax._runtime.extras import import_extra
from cvjax.interop._run import Run


def from_numpyro(mcmc: Any, /, *model_args: Any, **model_kwargs: Any) -> Run:
    """A finished run, given the same arguments as `mcmc.run` after its key.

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
    util, seeded = numpyro.infer.util, numpyro.handlers.seed(model, 0)
    try:
        potential = util.initialize_model(
            jax.random.key(0),
            model,
            init_strategy=numpyro.infer.init_to_value(
                values={name: posterior[name][0, -1] for name in state.z}
            ),
            model_args=model_args,
            model_kwargs=model_kwargs,
            validate_grad=False,
        ).potential_fn
        _require_same_model(potential, state)
    except Exception as error:
        error.add_note("cvjax needs the same model arguments that `mcmc.run` was given.")
        raise

    def unconstrain(sites: dict[str, Array]) -> PyTree:
        return util.unconstrain_fn(seeded, model_args, model_kwargs, sites)

    def logdensity(draw: PyTree) -> Array:
        return -potential(draw)

    draws = evaluate(unconstrain, "model", 2, {name: posterior[name] for name in state.z})
    return Run(posterior, draws=draws, logdensity=logdensity, chains=True)


def _require_same_model(potential: Any, state: Any) -> None:
    """Other data would give other scores, and a wrong answer."""
    stored = np.asarray(state.potential_energy)
    last = jax.tree.map(lambda z: z[0], state.z) if stored.ndim else state.z
    ours, theirs = float(potential(last)), float(stored.flat[0])
    if not abs(ours - theirs) <= 100 * np.finfo(stored.dtype).eps * (100 + abs(theirs)):
        raise ValueError(
            f"With these model arguments the potential energy of the last draw is {ours:.8g}, but "
            f"`mcmc` recorded {theirs:.8g}."
        )
