"""The log prior and the log-likelihood of a NumPyro model, as its author wrote them."""

import contextlib
import threading
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cvjax._inputs.evaluate import Function, evaluate
from cvjax._runtime.alarms import listed
from cvjax._runtime.extras import import_extra
from cvjax.interop._hierarchy import SAMPLE, LogTerms, split_sites, top_level
from cvjax.interop._recorded import spread

Sites = dict[str, dict[str, Any]]

_PATCHING = threading.Lock()


def sites_at(model: Any, values: dict[str, Any]) -> Sites:
    """The trace of a model that takes no arguments."""
    handlers = import_extra("numpyro", "numpyro").handlers
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()


def sample_sites(sites: Sites, observed: bool) -> list[str]:
    return [n for n, x in sites.items() if x["type"] == "sample" and x["is_observed"] == observed]


def another_draw(sites: Sites, latent: dict[str, Any]) -> dict[str, Array]:
    """A draw of the `latent` sites that is not the one at which the model was traced."""
    is_first = all(np.array_equal(x[0, 0], sites[name]["value"]) for name, x in latent.items())
    return {name: jax.device_put(x[-1, -1] if is_first else x[0, 0]) for name, x in latent.items()}


def log_terms(
    model: Any, sampled: Sites, posterior: dict[str, Any], prior: list[str] | None
) -> LogTerms:
    """The log prior and log-likelihood as a function of a draw. `sampled` is the model's trace."""
    kept = sample_sites(sampled, False)
    if summed := [name for name in kept if name not in posterior]:
        raise ValueError(f"`sensitivity` cannot split a density that sums over {listed(summed)}.")
    written = _as_written(
        model, {n: x["value"] for n, x in sampled.items() if x["type"] != "plate"}
    )
    latent, others = sample_sites(written, False), sample_sites(written, True)

    def latent_values(draw: dict[str, Array]) -> dict[str, Array]:
        values = {name: draw[name] for name in kept}
        if latent == kept:
            return values
        # A reparametrised site has become a deterministic one of the same name.
        sites = sites_at(model, values)
        return {name: sites[name]["value"] for name in latent}

    def parameters(values: dict[str, Array]) -> dict[str, Array]:
        sites = _as_written(model, values)
        return {name: _parameters(sites[name]) for name in latent + others}

    if prior is None:
        few = evaluate(latent_values, "model", 1, spread({n: posterior[n] for n in kept}, SAMPLE))
        few = {name: np.asarray(few[name]) for name in latent}
        standard = [name for name in latent if _is_standard(written[name]["fn"])]
        prior = top_level(Function(parameters, "model", 1, few).batched, few, standard, others)
    groups = split_sites(prior, latent, others)

    def terms(draw: dict[str, Array]) -> Array:
        sites = _as_written(model, latent_values(draw))
        return jnp.stack([sum((_log_prob(sites[n]) for n in group), 0.0) for group in groups])

    return LogTerms(prior, terms)


def _as_written(model: Any, values: dict[str, Any]) -> Sites:
    """The trace with every `reparam` handler off.

    Such a handler may sit anywhere inside the model, and it deletes a site's law before an outer
    handler can see it. So its method is replaced for the length of this call.
    """
    reparam = import_extra("numpyro", "numpyro").handlers.reparam
    with _PATCHING:
        usual, ours = reparam.process_message, threading.get_ident()

        def in_other_threads(*arguments: Any) -> Any:
            return None if threading.get_ident() == ours else usual(*arguments)

        with mock.patch.object(reparam, "process_message", in_other_threads):
            return sites_at(model, values)


def _log_prob(site: dict[str, Any]) -> Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


def _parameters(site: dict[str, Any]) -> Array:
    leaves = jax.tree.leaves(site["fn"])
    if site["is_observed"]:
        leaves.append(site["value"])
    else:
        # A law may reach a parent through a closure, as the drift of `EulerMaruyama` does. Then
        # only its log-density shows the dependence.
        with contextlib.suppress(NotImplementedError):
            leaves.append(_log_prob(site))
    return jnp.concatenate([jnp.zeros(1), *(x.ravel() for x in leaves if isinstance(x, jax.Array))])


def _is_standard(law: Any) -> bool:
    laws = import_extra("numpyro", "numpyro").distributions
    while isinstance(law, laws.Independent | laws.ExpandedDistribution):
        law = law.base_dist
    support = getattr(law.support, "base_constraint", law.support)
    if not (support is laws.constraints.real or isinstance(law, laws.ZeroSumNormal)):
        return False
    scale = getattr(law, "scale_tril", getattr(law, "scale", np.nan))
    return bool(np.isin(scale, (0, 1)).all() and not np.any(getattr(law, "loc", 0)))
