"""Check that a NumPyro model has the data that it was sampled with."""

import inspect
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._inputs.evaluate import Function, evaluate
from cvjax._inputs.scores import value_and_gradient
from cvjax._runtime.alarms import listed
from cvjax.interop._constraints import nudged
from cvjax.interop._numpyro_terms import Sites, sample_sites, sites_at
from cvjax.interop._recorded import refuse_chains, same_values, total
from cvjax.interop._trace import Trace, changed_data

SAME = "cvjax needs the same model arguments that `mcmc.run` was given."


def require_same_arguments(model: Any, ours: tuple[Any, Any], theirs: tuple[Any, Any]) -> None:
    """Each is a pair of positional and keyword arguments."""

    def leaves(arguments: Any, options: Any) -> list[Any]:
        try:
            bound = inspect.signature(model).bind_partial(*arguments, **options)
        except TypeError:
            # A decorator may take arguments that the model's signature does not show.
            return jax.tree.leaves((arguments, options))
        bound.apply_defaults()
        return jax.tree.leaves(dict(bound.arguments))

    a, b = leaves(*ours), leaves(*theirs)
    if len(a) != len(b) or not all(map(same_values, a, b)):
        raise ValueError("These model arguments are not the ones that `mcmc` was run with.")


def require_same_energy(potential: Any, state: Any, draws: PyTree) -> None:
    """`state` is the sampler's last, of which the first chain is compared."""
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


def require_same_observations(trace: Trace, sites: Sites) -> bool:
    """Whether the trace has kept them all."""
    observed = {name: sites[name]["value"] for name in sample_sites(sites, True)}
    changed = changed_data(
        trace, "observed_data", {n: x for n, x in observed.items() if np.size(x)}
    )
    if changed:
        raise ValueError(f"The data in {listed(changed)} are not those of the saved run. {SAME}")
    return changed is not None


def require_same_energies(trace: Trace, sites: Sites, potential: Any, draws: PyTree) -> bool:
    """Whether the trace recorded the log-density of its draws."""
    if (recorded := trace.statistic("lp")) is None or potential is None:
        return False
    theirs, few = jax.tree.map(lambda x: np.asarray(x)[:, trace.rows], (recorded, draws))
    function = Function(potential, "model", 2, few)
    ours, moved = ([np.asarray(function.at(x))] for x in (few, jax.tree.map(nudged, few)))
    # Some versions of ArviZ store the potential energy under this name.
    sign = min((1, -1), key=lambda sign: np.median(abs(ours[0] - sign * theirs)))
    refuse_chains(_differ(ours, moved, [sign * theirs], sites), "log-densities", SAME)
    return True


def require_same_likelihoods(trace: Trace, model: Any, sites: Sites) -> None:
    """These show a change in a predictor, which `observed_data` does not hold."""
    latent, recorded = sample_sites(sites, False), trace.log_likelihood(sample_sites(sites, True))
    if not (recorded and all(name in trace.variables for name in latent)):
        return

    def pointwise(values: dict[str, Array]) -> dict[str, Array]:
        found = sites_at(model, values)
        return {name: found[name]["fn"].log_prob(found[name]["value"]) for name in recorded}

    few = {name: trace.variables[name][:, trace.rows] for name in latent}
    function = Function(pointwise, "model", 2, few)
    ours, moved = function.at(few), function.at(jax.tree.map(nudged, few))
    # A term of another size is no longer the site's: it was rewritten, as for cross-validation.
    if names := [name for name, x in recorded.items() if x.size == ours[name].size]:
        ours, moved, theirs = ([x[name] for name in names] for x in (ours, moved, recorded))
        refuse_chains(_differ(ours, moved, theirs, sites), "`log_likelihood`", SAME)


def _differ(ours: list[Any], moved: list[Any], theirs: list[Any], sites: Sites) -> np.ndarray:
    """The chains that rounding cannot explain. `moved` is `ours` after the draws were rounded."""
    eps = max(np.finfo(x.dtype).eps for x in (*ours, *theirs) if x.dtype.kind == "f")
    size = abs(total(theirs)).max()
    # A quantile, as the odd draw beside a boundary has lost its digits.
    error, noise = (np.quantile(abs(total(ours) - total(x)), 0.75, 1) for x in (theirs, moved))
    # The log-probability of a large count is a small difference of terms of the order y log y.
    data = (sites[name] for name in sample_sites(sites, True))
    counts = sum(
        np.linalg.norm(np.nan_to_num(np.asarray(array, float)))
        for x in data
        if x["fn"].is_discrete
        for array in jax.tree.leaves((x["value"], x["fn"]))
    )
    # Another device or precision may round otherwise, but alike in each chain. So the chain that
    # agrees best shows how well all should.
    elsewhere = min(10 * error.min(), 1e-2 + 1000 * eps * (100 + size) + 100 * eps * counts)
    return ~(error <= 8 * eps * (10 + size) + 10 * noise + elsewhere)
