"""The distribution function of a NumPyro model's observed site, for new data."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cvjax._runtime.alarms import listed
from cvjax._runtime.extras import import_extra
from cvjax.interop._numpyro_terms import Sites, sample_sites, sites_at


def site_cdf(
    model: functools.partial, sampled: Sites, latent: list[str], site: str, data: dict[str, Any]
) -> Callable[[Array, dict[str, Array]], Array]:
    """The function `cdf(y, draw)` of `site`, with `data` replacing some of the model's arguments.

    `sampled` is the model's trace at one draw.
    """
    if site not in (observed := sample_sites(sampled, True)):
        raise ValueError(f"`cdf` is {site!r}, but the observed sites are {observed}.")
    signature = inspect.signature(model.func)
    arguments = signature.bind(*model.args, **model.keywords)
    named = {name: x for name, x in data.items() if name in signature.parameters}
    arguments.arguments |= named
    keywords = arguments.kwargs | {name: x for name, x in data.items() if name not in named}
    changed = functools.partial(model.func, *arguments.args, **keywords)

    def cdf(y: Array, draw: dict[str, Array]) -> Array:
        try:
            sites = sites_at(changed, {name: draw[name] for name in latent})
        except Exception as error:
            error.add_note(
                "The model ran with the new data, and its other arguments as they were. Pass all "
                "that must change with them, such as `y=None` for the observations."
            )
            raise
        _require_same_latents(sites, sampled, latent, site)
        return _cdf(sites[site]["fn"], y, site)

    return cdf


def _require_same_latents(sites: Sites, sampled: Sites, latent: list[str], site: str) -> None:
    """Refuse a latent site that the run lacks: one draw from its prior would serve every draw."""
    earlier = list(sites)[: list(sites).index(site)]
    new = [
        name
        for name in sample_sites(sites, False)
        if name in earlier
        and (name not in latent or sites[name]["fn"].shape() != sampled[name]["fn"].shape())
    ]
    if new:
        raise ValueError(
            f"With these data, {site!r} comes after {listed(new)}, of which the run has no draws "
            "in that shape. For a new group, pass a function `cdf(y, draw)` that averages over it."
        )


def _cdf(law: Any, y: Array, site: str) -> Array:
    laws, shape = import_extra("numpyro", "numpyro").distributions, law.shape()
    while isinstance(law, laws.Independent | laws.ExpandedDistribution | laws.MaskedDistribution):
        law = law.base_dist
    if isinstance(law, laws.MixtureGeneral):
        # Each part has a support of its own.
        parts = [_cdf(x, y, site) + jnp.zeros(shape) for x in law.component_distributions]
        return (jnp.stack(parts, -1) * law.mixing_distribution.probs).sum(-1)
    support = law.support
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if support is laws.constraints.boolean:
        low, high = 0, 1
    inside = jnp.clip(jnp.floor(y) if support.is_discrete else y, low, high)
    try:
        if law.event_shape:
            raise NotImplementedError
        chance = law.cdf(inside)
    except NotImplementedError:
        raise ValueError(
            f"NumPyro has no distribution function for the {type(law).__name__} of {site!r}. Pass "
            "a function `cdf(y, draw)`."
        ) from None
    outside = (y < low) if support.is_discrete else (y <= low)
    return jnp.where(outside, 0, jnp.where(y >= high, 1, chance)) + jnp.zeros(shape)
