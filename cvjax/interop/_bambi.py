"""Undo what bambi does to a trace after PyMC has sampled it."""

import math
from typing import Any

import numpy as np


def is_bambi(model: Any) -> bool:
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def as_sampled(model: Any, stored: dict[str, np.ndarray], evaluate: Any) -> dict[str, np.ndarray]:
    """The draws as `model.backend.model` sampled them. `evaluate(graph, values)` runs per draw."""
    stored, inner = dict(stored), model.backend.model
    for offset in (rv for rv in inner.free_RVs if rv.name not in stored):
        # By default the trace keeps only the effect, which is this offset times a scale.
        if (name := offset.name.removesuffix("_offset")) in stored:
            ones = {offset.name: np.ones_like(stored[name])}
            stored[offset.name] = stored[name] / evaluate(inner[name], stored | ones)
    # The caller names any variable that is still missing.
    if model.center_predictors and all(rv.name in stored for rv in inner.free_RVs):
        for part in model.backend.distributional_components.values():
            if part.component.intercept_term and part.component.common_terms:
                name = _name(part.component.intercept_term)
                stored[name] = stored[name] + _shift(part, stored, stored[name].shape)
    return stored


def predicted(model: Any, trace: Any, data: dict[str, Any]) -> dict[str, np.ndarray]:
    """The draws of each parameter that has a formula, for a new data frame."""
    if set(data) != {"data"}:
        raise TypeError(f"For a bambi model, pass the new data frame as `data`, not {[*data]}.")
    if not trace.is_whole:
        raise ValueError("bambi needs the whole trace to predict, and not only its `posterior`.")
    found = model.predict(trace.tree, data=data["data"], inplace=False).posterior
    names = [x.alias or name for name, x in model.distributional_components.items()]
    return {name: trace.at_own_draws(found[name]) for name in names}


def _shift(part: Any, stored: dict[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The term mean(X) b that bambi subtracted from the sampled intercept. b are the slopes."""
    slopes = (stored[_name(term)] for term in part.component.common_terms.values())
    # A response with several levels has an intercept for each, along the last axis.
    slopes = np.concatenate([x.reshape(*shape[:2], -1, math.prod(shape[2:])) for x in slopes], 2)
    means = np.asarray(part.design_matrix_without_intercept.mean(0)).ravel()
    return (means @ slopes).reshape(shape)


def _name(term: Any) -> str:
    return term.alias or term.name
