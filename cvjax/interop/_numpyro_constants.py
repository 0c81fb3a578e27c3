"""Why the density of a NumPyro model may lack a constant, which the evidence needs.

NumPyro's own laws, including LKJ and CAR, integrate to 1. This file finds the exceptions.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cvjax._runtime.extras import import_extra
from cvjax.interop._numpyro_terms import Sites, another_draw, sample_sites, sites_at

# The sampler never lands on a point mass, so the mass there is missing.
_POINT_MASSES = "Delta", "Censored", "Hurdle", "ZeroInflated"


def unnormalised(
    model: Any, sites: Sites, posterior: dict[str, Any], data: list[Any]
) -> str | None:
    """Why the density may not be normalised, or None.

    `sites` is the model's trace at one draw, and `data` are its arguments.
    """
    latent, observed = sample_sites(sites, False), sample_sites(sites, True)
    for name in latent:
        try:
            reason = next(_reasons(sites[name]["fn"]), None)
        except Exception as error:
            # Only the evidence needs this, so an unusual law must not stop the run from being read.
            return f"cvjax cannot check that the law of {name} is normalised: {error!r}."
        if reason:
            return f"The prior of {name} is not normalised: it {reason}."
        if sites[name]["scale"] is not None and np.any(sites[name]["scale"] != 1):
            return f"The prior of {name} is not normalised: a `scale` raises it to a power."
    # An observed value that moves with the latent sites is really a factor. Only a value that the
    # model computed can move.
    computed = [
        name
        for name in observed
        if isinstance(value := sites[name]["value"], jax.Array)
        and value.size
        and not any(value is x for x in data)
    ]
    other = sites_at(model, another_draw(sites, posterior)) if computed else {}
    for name in observed:
        if _is_factor(sites[name]["fn"]) or (
            name in computed
            and not np.array_equal(sites[name]["value"], other[name]["value"], equal_nan=True)
        ):
            return (
                f"The site {name} is a factor, not a law of data, so the prior or the likelihood "
                "may not be normalised."
            )
    return None


def _is_factor(law: Any) -> bool:
    return type(law).__name__ == "Unit" or (hasattr(law, "base_dist") and _is_factor(law.base_dist))


def _reasons(law: Any) -> Iterator[str]:
    laws, kind = import_extra("numpyro", "numpyro").distributions, type(law)
    own = [x for x in kind.__mro__ if not x.__module__.startswith("numpyro.")]
    if isinstance(law, laws.ImproperUniform):
        yield "is flat, and so improper"
    elif isinstance(law, laws.MaskedDistribution) and not np.all(law._mask):
        yield "is masked, and so improper"
    elif any(word in kind.__name__ for word in _POINT_MASSES) and not law.support.is_discrete:
        yield f"has a point mass, in a `{kind.__name__}`"
    elif any("log_prob" in vars(x) for x in own):
        yield f"is a `{kind.__name__}`, whose constant cvjax cannot check"
    elif any("support" in vars(x) for x in (law, *own)):
        yield "has a support of your own, which may truncate it"
    elif kind is laws.TransformedDistribution and not _keeps_its_mass(law):
        yield "has a transform that is not one to one on the support of its base"
    elif not all(
        _holds(law.support, x.support) for x in vars(law).get("_component_distributions", ())
    ):
        yield "is a mixture whose support truncates a component"
    parts = jax.tree.leaves(vars(law), is_leaf=lambda x: isinstance(x, laws.Distribution))
    for part in parts:
        if isinstance(part, laws.Distribution):
            yield from _reasons(part)


def _keeps_its_mass(law: Any) -> bool:
    transforms = import_extra("numpyro", "numpyro").distributions.transforms

    def steps(chain: Any) -> Iterator[Any]:
        for step in chain:
            is_chain = isinstance(step, transforms.ComposeTransform)
            yield from steps(step.parts) if is_chain else [step]

    base = law.base_dist
    while type(base).__name__ in ("Independent", "ExpandedDistribution"):
        base = base.base_dist
    support = base.support
    # Without validation, a law evaluates its formula outside its support too, which adds mass.
    if not (base._validate_args or _holds(support, law.transforms[0].domain)):
        return False
    for step in steps(law.transforms):
        if isinstance(step, transforms.AbsTransform) or not _holds(step.domain, support):
            return False
        support = step.codomain
    return True


def _holds(outer: Any, inner: Any) -> bool:
    """Whether one constraint contains another."""
    real = import_extra("numpyro", "numpyro").distributions.constraints.real
    while hasattr(outer, "base_constraint") or hasattr(inner, "base_constraint"):
        outer, inner = (getattr(x, "base_constraint", x) for x in (outer, inner))
    if outer is real:
        return True
    if not (hasattr(outer, "lower_bound") or hasattr(outer, "upper_bound")):
        return type(outer) is type(inner)
    low, least = (getattr(x, "lower_bound", -np.inf) for x in (outer, inner))
    high, most = (getattr(x, "upper_bound", np.inf) for x in (outer, inner))
    return bool(np.all(low <= least) and np.all(most <= high))
