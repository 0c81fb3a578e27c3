"""Check that a NumPyro model has the data that it was sampled with."""

import inspect
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._inputs.evaluate import Function
from cvjax._inputs.scores import value_and_gradient
from cvjax._runtime.alarms import listed
from cvjax.interop._constraints import nudged
from cvjax.interop._numpyro_terms import Sites, another_draw, sample_sites, sites_at
from cvjax.interop._recorded import refuse_chains, same_values, total
from cvjax.interop._tensor_float import rounding_noise
from cvjax.interop._trace import Trace, changed_data

SAME = "cvjax needs the same model arguments that `mcmc.run` was given."
_SAME_AS_SAVED = (
    f"{SAME} A NumPyro model has no labels, so the trace must keep each named dimension in the "
    "order in which it was sampled."
)


def require_same_arguments(model: Any, ours: tuple[Any, Any], theirs: tuple[Any, Any]) -> None:
    """Raise if the arguments differ. `ours` and `theirs` are each (positional, keyword)."""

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
    """Raise unless `potential` matches the sampler's last `state`, in the first chain."""
    stored = np.asarray(state.potential_energy)
    slope = getattr(state, "z_grad", None)
    last, slope = jax.tree.map(lambda z: z[0] if stored.ndim else z, (state.z, slope))
    batch = jax.tree.map(lambda z: z[None], last)
    energy = Function(potential, "model", 1, batch)
    ours, theirs = float(energy.at(batch)[0]), float(stored.flat[0])
    eps = np.finfo(stored.dtype).eps
    if abs(ours - theirs) <= 100 * eps * (100 + abs(theirs)):
        return
    if abs(ours - theirs) <= rounding_noise(energy, batch, {name: draws[name] for name in last})[0]:
        return
    # With large counts the energy is a small difference of large terms, and is lost to rounding. So
    # compare the gradients. An error e in a gradient shifts a mean by e * sd^2, or e * sd sds.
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


def require_same_observations(trace: Trace, model: Any, sites: Sites, latent: PyTree) -> bool:
    """Raise if the observations differ from the trace's. Return whether the trace has them all."""
    # An imputed entry is not data, and ArviZ kept a random value for it. Find such entries by
    # moving every latent site. Two draws of a discrete site may agree, so move those sites by hand.
    values = another_draw(sites, latent)
    for name in sample_sites(sites, False):
        if (support := sites[name]["fn"].support).is_discrete:
            least = support.feasible_like(sites[name]["value"])
            values[name] = least + (sites[name]["value"] == least)
    moved, observed = sites_at(model, values), {}
    for name in sample_sites(sites, True):
        a, b = (np.asarray(x[name]["value"]) for x in (sites, moved))
        if a.size:
            observed[name] = np.ma.masked_where((a != b) & (a == a), a)
    kept = trace.group("observed_data")
    if changed := changed_data(kept, observed, axis_names(sites), {}):
        raise ValueError(
            f"The data in {listed(changed)} are not those of the saved run. {_SAME_AS_SAVED}"
        )
    return all(name in kept and not np.ma.is_masked(x) for name, x in observed.items())


def axis_names(sites: Sites) -> dict[str, list[str | None]]:
    """ArviZ names the axes of a site after its plates, and after any `event_dims`."""
    names = {}
    for name, site in sites.items():
        if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "ndim"):
            plates = {plate.dim: plate.name for plate in site.get("cond_indep_stack", ())}
            events = site["fn"].event_dim if site["type"] == "sample" else 0
            batch = [plates.get(dim) for dim in range(events - site["value"].ndim, 0)]
            names[name] = [*batch, *site.get("infer", {}).get("event_dims", ())]
    return names


def require_same_energies(trace: Trace, sites: Sites, potential: Any, draws: PyTree) -> bool:
    """Raise if the trace recorded other log-densities. Return whether they could be compared."""
    if (recorded := trace.statistic("lp")) is None or potential is None:
        return False
    theirs, few = jax.tree.map(lambda x: np.asarray(x)[:, trace.rows], (recorded, draws))
    function = Function(potential, "model", 2, few)
    ours, moved = ([np.asarray(function.at(x))] for x in (few, jax.tree.map(nudged, few)))
    # Some versions of ArviZ store the potential energy under this name.
    sign = min((1, -1), key=lambda sign: np.median(abs(ours[0] - sign * theirs)))
    differ = _differ(ours, moved, [sign * theirs], sites, rounding_noise(function, few, draws))
    refuse_chains(differ, trace.chains, "log-densities", _SAME_AS_SAVED)
    return True


def require_same_likelihoods(trace: Trace, model: Any, sites: Sites, latent: PyTree) -> None:
    """Raise if the recorded log-likelihoods differ. They reveal even a changed predictor."""
    recorded = trace.log_likelihood(sample_sites(sites, True))
    if not (recorded and all(name in latent for name in sample_sites(sites, False))):
        return

    def pointwise(values: dict[str, Array]) -> dict[str, Array]:
        found = sites_at(model, values)
        return {name: found[name]["fn"].log_prob(found[name]["value"]) for name in recorded}

    few = {name: x[:, trace.rows] for name, x in latent.items()}
    function = Function(pointwise, "model", 2, few)
    ours, moved = function.at(few), function.at(jax.tree.map(nudged, few))
    # Skip a term of another size: the user has subset or regrouped it, as for cross-validation.
    if names := [name for name, x in recorded.items() if x.size == ours[name].size]:
        ours, moved, theirs = ([x[name] for name in names] for x in (ours, moved, recorded))
        on_gpu = rounding_noise(function, few, latent, lambda x: total([x[name] for name in names]))
        differ = _differ(ours, moved, theirs, sites, on_gpu)
        refuse_chains(differ, trace.chains, "`log_likelihood`", _SAME_AS_SAVED)


def _differ(
    ours: list[Any], moved: list[Any], theirs: list[Any], sites: Sites, on_gpu: np.ndarray
) -> np.ndarray:
    """Flag the chains where `ours` and `theirs` differ by more than rounding explains.

    `moved` is `ours` after the draws were rounded.
    """
    eps = max(np.finfo(x.dtype).eps for x in (*ours, *theirs) if x.dtype.kind == "f")
    size = abs(total(theirs)).max()
    # Use the upper quartile, since a few draws beside a boundary may have lost their digits.
    error, noise = (np.quantile(abs(total(ours) - total(x)), 0.75, 1) for x in (theirs, moved))
    # The log-probability of a large count is a small difference of terms of the order y log y.
    data = (sites[name] for name in sample_sites(sites, True))
    counts = sum(
        np.linalg.norm(np.nan_to_num(np.asarray(array, float)))
        for x in data
        if x["fn"].is_discrete
        for array in jax.tree.leaves((x["value"], x["fn"]))
    )
    # The run may have been made on another device or in another precision. That affects all the
    # chains alike, so allow ten times the error of the best chain, up to what rounding can explain.
    elsewhere = min(10 * error.min(), 1e-2 + 1000 * eps * (100 + size) + 100 * eps * counts)
    return ~(error <= 8 * eps * (10 + size) + 10 * noise + elsewhere + np.median(on_gpu, 1))
