"""Why the density of a PyMC model may lack a constant, which the evidence needs.

A transform changes the space that is sampled, but never the density. So a transform that cannot
reach the whole support truncates the prior without normalising it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvjax._runtime.extras import import_extra
from cvjax.interop._pymc_graphs import compiled, graph_within, law_of

# Laws with a wrong constant, whether for data or a prior, by the class of the `Op` in PyMC 5.28.
_LKJ = "is an LKJ, and PyMC 5 gives its constant the wrong sign"
_WRONG_CONSTANTS = {
    "LKJCorrRV": _LKJ,
    "_LKJCholeskyCovRV": _LKJ,
    "CARRV": "is a CAR, and PyMC leaves out its constant",
    "ICARRV": "is an intrinsic field, and PyMC leaves out its constant",
}
# The sampler never lands on a point mass, so the mass there is missing.
_POINT_MASS = "has a point mass"
_NO_PRIORS = _WRONG_CONSTANTS | {
    "FlatRV": "is flat, or has a flat part, and so is improper",
    "HalfFlatRV": "is flat, or has a flat part, and so is improper",
    "CensoredRV": _POINT_MASS,
    "_HurdleRV": _POINT_MASS,
    "DiracDeltaRV": _POINT_MASS,
    "WishartRV": "is a Wishart, which PyMC samples among matrices that are not symmetric",
}
_OWN = "has a `logp` of your own, whose constant cvjax cannot check"
# The ends of what each elementwise transform can reach, by its name.
_RANGES = {"log": (0, np.inf), "log_exp_m1": (0, np.inf), "logodds": (0, 1)}


def unnormalised(model: Any) -> str | None:
    for rv in model.basic_RVs:
        is_prior = rv in model.free_RVs
        try:
            reason = next(_reasons(model, rv, is_prior), None)
        except Exception as error:
            # Only the evidence needs this, so an unusual law must not stop the run from being read.
            return f"cvjax cannot check that the law of {rv.name} is normalised: {error!r}."
        if reason:
            what = "prior" if is_prior else "likelihood"
            return f"The {what} of {rv.name} is not normalised: it {reason}."
    if model.potentials:
        return (
            f"The model has the `Potential` {model.potentials[0].name}, so the prior or the "
            "likelihood may not be normalised."
        )
    return None


def _reasons(model: Any, rv: Any, is_prior: bool) -> Iterator[str]:
    nested = [x for x in graph_within(model, rv.owner.inputs) if x not in model.basic_RVs]
    known = _NO_PRIORS if is_prior else _WRONG_CONSTANTS
    for op in _laws(model, [rv, *nested]):
        kinds = [kind.__name__ for kind in type(op).__mro__]
        yield from (known[kind] for kind in kinds if kind in known)
        is_custom = "CustomDistRV" in kinds or "CustomSymbolicDistRV" in kinds
        if is_prior and is_custom and not getattr(op, "inline_logprob", False):
            yield _OWN
    if is_prior and not _reaches_the_support(model, rv):
        names = (x.name for x in _steps(model.rvs_to_transforms[rv]))
        yield f"has the transform {' then '.join(names)}, which may truncate it"


def _laws(model: Any, variables: list[Any]) -> Iterator[Any]:
    """Yield the variables' laws, and those in the inner graphs of `Truncated` and `CustomDist`."""
    for x in variables:
        if op := law_of(x):
            yield op
        if x.owner and hasattr(x.owner.op, "inner_outputs"):
            yield from _laws(model, graph_within(model, x.owner.op.inner_outputs))


def _steps(transform: Any) -> list[Any]:
    return getattr(transform, "transform_list", [transform])


def _reaches_the_support(model: Any, rv: Any) -> bool:
    """Whether the transform of `rv` reaches the whole support, as PyMC's default does."""
    transforms = import_extra("pymc.distributions.transforms", "pymc")
    ours = model.rvs_to_transforms[rv]
    if ours is None:
        return True
    default = transforms._default_transform(law_of(rv), rv)
    ends, wanted = _range(ours, rv), _range(default, rv)
    if ends is None or wanted is None:
        names = {x.name for x in (ours, default) if x is not None}
        return default is not None and (len(names) == 1 or names == {"simplex", "sumto1"})
    equal = import_extra("pytensor.graph.basic", "pymc").equal_computations
    for sign, end, limit in zip((1, -1), ends, wanted):
        if not equal([end], [limit]):
            if any(map(law_of, graph_within(model, [end, limit]))):
                return False
            if np.any(sign * compiled([], [end - limit], few=True)()[0] > 0):
                return False
    return True


def _range(transform: Any, rv: Any) -> list[Any] | None:
    """The two ends of an elementwise transform's range, as graphs."""
    if transform is None:
        ends = -np.inf, np.inf
    elif hasattr(transform, "args_fn") and law_of(rv) is rv.owner.op:
        low, high = transform.args_fn(*rv.owner.inputs)
        ends = -np.inf if low is None else low, np.inf if high is None else high
    elif (ends := _RANGES.get(transform.name)) is None:
        return None
    return [import_extra("pytensor.tensor", "pymc").as_tensor(x) for x in ends]
