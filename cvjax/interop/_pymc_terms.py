"""The log prior and the log-likelihood of a PyMC model."""

import math
from typing import Any

import numpy as np

from cvjax._runtime.extras import import_extra
from cvjax.interop._hierarchy import SAMPLE, LogTerms, Values, split_sites, top_level
from cvjax.interop._pymc_graphs import at_each_draw, compiled, graph_within, law_of, log_densities
from cvjax.interop._recorded import spread

# The laws on the whole line, by the name of their `Op`, and which parameters place and scale them.
_LAST_TWO = slice(-2, None)
_LOCATION_AND_SCALE = dict.fromkeys(
    ("normal", "t", "laplace", "logistic", "cauchy", "multivariate_normal"), _LAST_TWO
) | {"ZeroSumNormal": slice(0, 1), "icar": slice(1, 2)}


def log_terms(model: Any, points: dict[str, Any], prior: list[str] | None) -> LogTerms:
    """The log prior and the log-likelihood at the unconstrained draws `points`."""
    latent, others = (
        [x.name for x in each] for each in (model.free_RVs, model.observed_RVs + model.potentials)
    )
    prior = _top_level(model, points, others) if prior is None else prior
    zero = import_extra("pytensor.tensor", "pymc").zeros(())
    groups = [log_densities(model, names) for names in split_sites(prior, latent, others)]
    terms = [sum((x.sum() for x in group), zero) for group in groups]
    logs = at_each_draw(compiled(model.value_vars, terms), points, "Prior")
    return LogTerms(prior, np.stack(logs, -1))


def _top_level(model: Any, points: dict[str, Any], others: list[str]) -> list[str]:
    few = {name: x[None] for name, x in spread(points, SAMPLE).items()}
    constrain = compiled(model.value_vars, model.replace_rvs_by_values(model.free_RVs), few=True)
    draws = {rv.name: x[0] for rv, x in zip(model.free_RVs, at_each_draw(constrain, few, "Prior"))}
    graphs = {rv.name: _parameters(model, rv.owner.inputs) for rv in model.basic_RVs}
    graphs |= {x.name: _parameters(model, [x]) for x in model.potentials}
    owners = [name for name, each in graphs.items() for _ in each]
    function = compiled(model.basic_RVs, [x for each in graphs.values() for x in each], few=True)
    extract = import_extra("pymc.pytensorf", "pymc").extract_obs_data
    data = [extract(model.rvs_to_values[rv]) for rv in model.observed_RVs]
    usual = function(*(x[0] for x in draws.values()), *data) if owners else []

    def at(row: tuple[np.ndarray, ...]) -> list[Any]:
        try:
            with np.errstate(all="ignore"):
                return function(*row, *data) if owners else []
        except (ValueError, AssertionError):
            # A scale that was moved to its limit may leave no Cholesky factor.
            return [np.full(np.shape(x), math.nan) for x in usual]

    def parameters(values: Values) -> Values:
        found: dict[str, list[Any]] = {name: [[0.0]] for name in graphs}
        for row in zip(*values.values()):
            for name, x in zip(owners, at(row)):
                found[name].append(np.ravel(x).astype(float))
        return {name: np.concatenate(each) for name, each in found.items()}

    standard = [rv.name for rv in model.free_RVs if _is_standard(model, rv)]
    return top_level(parameters, draws, standard, others)


def _parameters(model: Any, inputs: list[Any]) -> list[Any]:
    """The `inputs` that depend on the model's variables, looking inside any nested law."""
    found, named = [], set(model.basic_RVs)
    for x in inputs:
        graph = graph_within(model, [x])
        if any(law_of(y) and y not in named for y in graph):
            found += _parameters(model, x.owner.inputs)
        elif named.intersection(graph):
            found.append(x)
    return found


def _is_standard(model: Any, rv: Any) -> bool:
    op, transform = rv.owner.op, model.rvs_to_transforms[rv]
    if (
        getattr(op, "name", None) not in _LOCATION_AND_SCALE
        or getattr(transform, "name", "zerosum") != "zerosum"
    ):
        return False
    # In `pymc.dims`, the parameters follow the generator and the lengths of new dimensions.
    is_named = hasattr(op, "extra_dims")
    given = rv.owner.inputs[1 + len(op.extra_dims) :] if is_named else op.dist_params(rv.owner)
    chosen = list(given)[_LOCATION_AND_SCALE[op.name]]
    if any(map(law_of, graph_within(model, chosen))):
        return False
    *location, scale = compiled([], chosen, few=True)()
    return bool(np.isin(scale, (0, 1)).all() and not np.any(location))
