"""Bridge sampling (Meng and Wong, 1996), from one run of the posterior itself.

Let q be a proposal that can be sampled, l = log(p / q) for the unnormalised density p, and M the
number of proposals for each draw. With sigmoid(t) = 1 / (1 + exp(-t)), the log evidence z solves

    E_p[sigmoid(z + log M - l)] = M E_q[sigmoid(l - z - log M)].

q is a standard normal, mapped back through a `Warp`. In the warped space, p is replaced by the mean
of its values at a point and at the mirror image, which has the same integral and no skew (Meng and
Schilling, 2002). Each fold of the draws gets a warp that was fitted to the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree
from scipy import optimize, special

from cvjax._api.estimator import Estimator
from cvjax._api.reading import read_draws_or_run
from cvjax._data.folds import default_folds, fold_of_rows
from cvjax._estimands.moments import Means
from cvjax._inputs.columns import by_column_if_needed
from cvjax._inputs.evaluate import Function
from cvjax._inputs.flatten import flatten
from cvjax._inputs.scores import is_readable
from cvjax._inputs.source import Source, read_source
from cvjax._methods.auto import Auto
from cvjax._methods.controls import Controls
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import Response
from cvjax._results.reply import Reply, reshaped
from cvjax._runtime.alarms import Alarm, SampleWarning, findings, raise_or_warn
from cvjax._runtime.arrays import in_parallel, on_host
from cvjax.evidence._by_warp import ByWarp
from cvjax.evidence._proposal import Points, Warp, find_hubs
from cvjax.evidence._result import Evidence, of_one_term

LogDensities = Callable[[Points], Float[np.ndarray, " n"]]

_FOLDS = 4
# A proposal needs no gradient, so it costs far less than a draw did.
_PROPOSALS_PER_DRAW = 4
# The numbers of hubs to choose from.
_HUBS = 0, 1, 3
# The factor on the error of the draws' side. Each fold is averaged under a fit to the others, which
# adds a covariance between folds that the residuals do not show. To second order it is at most
# their own variance, and it equals that variance where the fits err only by chance.
_SHARED_FITS = 2**0.5
# With fewer draws than this where the proposals are, the error bar cannot be trusted.
_LEAST_OVERLAP = 20
_APART = (
    "The proposal and the posterior barely overlap: about {count:.1f} draws lie where the "
    "proposals do. The log evidence may be far off, and its error bar has been widened. Take more "
    "draws, reparameterise the model, or use `cvjax.evidence.thermodynamic`."
)


class _Ratios(NamedTuple):
    """The log ratio l at the draws and at the proposals, and the normals behind the proposals.

    The first column of `at_draws` uses the warp of each draw's own fold. A column for each warp
    follows.
    """

    at_draws: Float[np.ndarray, "n columns"]
    at_proposals: Float[np.ndarray, " m"]
    normals: Float[np.ndarray, "m d"]


def bridge(
    draws: PyTree,
    logdensity: Any = None,
    *,
    chains: bool = False,
    key: PRNGKeyArray | None = None,
    normalised: bool = False,
) -> Evidence:
    """The log evidence from draws of the posterior alone, by bridge sampling.

    Args:
        draws: As for `cvjax.estimate`: unconstrained draws, or a finished run.
        logdensity: The log of prior times likelihood, with every constant and Jacobian. For a
            trace, its model.
        chains: Whether the leading axes are (chain, draw).
        key: For the proposals. Without it, results are still reproducible.
        normalised: Pass True to confirm that the density has all its constants, where cvjax has
            reason to doubt it, as for a Stan run. Each prior must integrate to 1 over the range
            that its parameter may take. Nothing is added or checked: a missing constant makes the
            result wrong, and `stderr` will not show it.

    Returns:
        An `Evidence`, whose `value` is the log evidence and `stderr` its error.

    Example:
        ```python
        cvjax.evidence.bridge(draws, logdensity).value
        ```
    """
    source = read_draws_or_run(draws, logdensity, chains)
    source.require_no_angles("bridge")
    if (doubt := source.model.unnormalised) and not normalised:
        raise ValueError(f"{doubt} If it has all its constants, pass `normalised=True`.")
    densities, estimator = _log_densities(source), Estimator(source)
    if not is_readable(inputs := estimator.inputs):
        raise TypeError("`bridge` fits its proposal in NumPy, so call it outside `jax.jit`.")
    with on_host():
        sample, alarms = flatten(jax.device_get(inputs), inputs.dtype())
    raise_or_warn(alarm for alarm in alarms if alarm.fatal)
    present = np.asarray(sample.weights > 0)
    x, s = (np.asarray(a, float)[present] for a in (sample.draws, sample.scores))
    blocks = fold_of_rows(default_folds(sample), np)
    warps = _warp_of_blocks(np.bincount(blocks, present))
    fold = warps[blocks[present]]
    if len(x) < max(16 * _FOLDS, x.shape[1] // 2) or not warps.any():
        raise ValueError(
            f"`draws` has {len(x)} draws in {x.shape[1]} dimensions: too few to bridge."
        )
    if not (moves := np.ptp(x, axis=0) > 0).all():
        name = inputs.draws.layout.names("x")[moves.argmin()]
        raise ValueError(
            f"`draws` has {name}, which is constant or ignored by the log-density. Remove it."
        )

    seed = 0 if key is None else np.asarray(jax.random.key_data(key)).tolist()
    with on_host():
        ratios = _log_ratios(x, s, fold, densities, np.random.default_rng(seed))
    weights = np.asarray(sample.weights, float)[present]
    plain, terms, others = _balance(ratios, weights)
    values, mean = np.zeros((len(present), terms.shape[1])), weights @ terms[:, 0]
    values[present] = terms / mean
    ours = _controlled(estimator, values.reshape(*inputs.draws.axes, -1), warps)
    theirs = _controlled_proposals(others / others.mean(), ratios.normals, fold)
    overlap = np.asarray(mean / (weights @ weights))
    ours.alarms.append(
        Alarm(overlap < _LEAST_OVERLAP, _APART, SampleWarning, {"count": overlap}, "overlap")
    )
    ours.announce(["the log evidence"] * values.shape[1])
    # The log evidence lies between the means of l under the proposal and under the posterior. With
    # little overlap, a share of that gap joins the error. The proposals' median stands for their
    # mean.
    gap = weights @ ratios.at_draws[:, 0] - np.median(ratios.at_proposals)
    doubt = gap / 4 / max(float(overlap), 1) if overlap < _LEAST_OVERLAP else 0.0
    left, right = (reshaped(side.result, lambda x: x[0, 0]) for side in (ours, theirs))
    return _joined(plain, left, right, doubt, findings(ours.alarms), f"{len(x):,} draws")


def _log_densities(source: Source) -> LogDensities:
    draws, model = source.draws, source.model
    if (oracle := model.oracle) is not None:
        return lambda points: oracle(points)[0]
    if not callable(model.logdensity):
        raise TypeError(
            "Bridge sampling calls the density at new points, so it needs `logdensity` as a "
            "function, or a run with its model. The run must hold every parameter, and none may be "
            "discrete."
        )
    logdensity = by_column_if_needed(model.logdensity, draws)
    function = Function(logdensity, "logdensity", len(draws.axes), draws.tree)
    return lambda points: function.batched(draws.layout.unflatten(points))


def _warp_of_blocks(counts: Float[np.ndarray, " blocks"]) -> Int[np.ndarray, " blocks"]:
    """Join the blocks of the controls' cross-fit into folds with about equally many draws."""
    folds = (_FOLDS * (counts.cumsum() - counts / 2) / counts.sum()).astype(int)
    used = np.unique(folds[counts > 0])
    return np.searchsorted(used, folds).clip(max=len(used) - 1)


def _log_ratios(
    x: Points,
    s: Points,
    fold: Int[np.ndarray, " n"],
    densities: LogDensities,
    random: np.random.Generator,
) -> _Ratios:
    folds = [np.flatnonzero(fold == each) for each in np.unique(fold)]

    def ratio(warp: Warp, z: Points) -> np.ndarray:
        points, jacobians = warp.inverse(np.concatenate([z, -z]))
        # A point outside the support has no density.
        logs = np.nan_to_num(
            densities(points) - jacobians, nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )
        normal = -((z**2).sum(1) + z.shape[1] * np.log(2 * np.pi)) / 2
        return np.logaddexp(*np.split(logs, 2)) - np.log(2) - normal

    def fit(task: tuple[np.ndarray, int]) -> Warp:
        draws, scores = (np.delete(a, task[0], 0) for a in (x, s))
        return Warp(draws, scores, find_hubs(draws, scores, task[1]))

    # The first fold chooses the number of hubs: l varies least under the best proposal.
    tried = in_parallel(fit, [(folds[0], count) for count in _HUBS])
    spreads = [ratio(warp, warp.forward(x[folds[0]])[0]).std() for warp in tried]
    best = int(np.nan_to_num(spreads, nan=np.inf).argmin())
    warps = [tried[best], *in_parallel(fit, [(rows, _HUBS[best]) for rows in folds[1:]])]
    normals = [random.normal(size=(_PROPOSALS_PER_DRAW * len(f), x.shape[1])) for f in folds]
    each = np.stack([ratio(warp, warp.forward(x)[0]) for warp in warps], 1)
    at_draws = np.c_[each[np.arange(len(x)), fold], each]
    return _Ratios(at_draws, *map(np.concatenate, (list(map(ratio, warps, normals)), normals)))


def _balance(ratios: _Ratios, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Solve for z, and give each side's terms there. Logs find the root even if all are tiny."""
    shift, finite = np.log(_PROPOSALS_PER_DRAW), ratios.at_proposals[ratios.at_proposals > -np.inf]
    if not (np.isfinite(ratios.at_draws).all() and len(finite)):
        raise ValueError("`logdensity` is not finite at the proposals, or near some of the draws.")

    def sides(z: float) -> tuple[np.ndarray, np.ndarray]:
        gaps = z + shift - ratios.at_draws, ratios.at_proposals - z - shift
        return special.log_expit(gaps[0]), special.log_expit(gaps[1])

    def excess(z: float) -> Any:
        ours, theirs = sides(z)
        left = special.logsumexp(ours[:, 0], b=weights)
        return left - special.logsumexp(theirs, b=1 / len(ours))

    every = np.r_[ratios.at_draws[:, 0], finite.max()]
    z: Any = optimize.brentq(excess, every.min() - 50, every.max() + 50)
    ours, theirs = (np.exp(np.maximum(x, -600)) for x in sides(z))
    return z, ours, theirs


def _controlled(estimator: Estimator, values: np.ndarray, warps: np.ndarray) -> Reply:
    """The controlled mean of the draws' terms, which are the first column of `values`."""
    if isinstance(estimator.plan.method, Auto):
        estimator.plan = estimator.plan._replace(method=ByWarp(tuple(warps.tolist())))
    values = values.astype(estimator.inputs.dtype())
    reply = estimator.ask(Means(), estimator.source.quantities(values))
    errors = {x: _SHARED_FITS * getattr(reply.result, x) for x in ("stderr", "plain_stderr")}
    # The terms are bounded, and a lack of large ones has its own alarm.
    alarms = [x for x in reply.alarms if x.finding not in ("heavy_tail", "rare_threshold")]
    return reply._replace(result=dataclasses.replace(reply.result, **errors), alarms=alarms)


def _controlled_proposals(values: np.ndarray, z: Points, fold: np.ndarray) -> Reply:
    """The controlled mean of the proposals' terms.

    The terms are even in z, and vary mostly with its length and with the hubs, its first
    coordinates. So the controls are even polynomials in those.
    """
    # Each warp has a fixed number of proposals, so a difference between their means is no error.
    fold = fold.repeat(_PROPOSALS_PER_DRAW)
    values = values - (np.bincount(fold, values) / np.bincount(fold))[fold] + values.mean()
    hubs, (i, j) = z[:, : _HUBS[-1]], np.triu_indices(min(_HUBS[-1], z.shape[1]))
    controls = np.c_[(z**2 - 1).sum(1), hubs[:, i] * hubs[:, j] - (i == j), hubs**4 - 3]
    source = read_source(z[:, :1])
    estimator = Estimator(source, Controls(controls), response=Response.IGNORE)
    return estimator.ask(Means(), source.quantities(values))


def _joined(
    z: float, ours: Estimate, theirs: Estimate, doubt: float, found: Any, size: str
) -> Evidence:
    """Combine the two sides into an `Evidence`. Each has plain mean 1, so errors are relative."""
    values, errors, plain, dofs = (
        np.array([getattr(x, name) for x in (ours, theirs)], float)
        for name in ("value", "stderr", "plain_stderr", "dof")
    )
    if (values <= 0).any() or errors @ errors > plain @ plain:
        values, errors = np.ones(2), plain
    value = z + np.log(values[1] / values[0])
    # No sum is better than the rounding of its terms.
    least = np.hypot(doubt, np.finfo(np.asarray(ours.value).dtype).eps * (1 + abs(z)))
    stderr, plain_stderr = (np.hypot(np.linalg.norm(x), least) for x in (errors, plain))
    dof = stderr**4 / max((errors**4 / dofs).sum(), 1e-6 * stderr**4)
    return of_one_term((value, stderr, z, plain_stderr, dof), f"Bridge sampling, {size}", found)
