"""Run a method on each marginal of a hierarchical model, and blend the results."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from cvjax._blocks.hierarchy import Hierarchy
from cvjax._data.folds import Folds, means_without
from cvjax._data.report import Report
from cvjax._data.sample import Sample, select_quantities
from cvjax._error_bars.batches import Batches, batches_of
from cvjax._families.study import Studies
from cvjax._methods import running
from cvjax._methods.auto import PreparedAuto, is_default
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.blend import blend, fit_weights
from cvjax._methods.plain import Plain
from cvjax._methods.reductions import Reduction
from cvjax._methods.stack import convex_weights
from cvjax._runtime.arrays import on_host, to_host


class Marginalised(AbstractMethod):
    """`Conditional(method)` for one question.

    Attributes:
        joint: Which quantities also get the method on all the coordinates.
    """

    method: AbstractMethod
    hierarchy: Hierarchy
    reduction: Reduction
    joint: np.ndarray | None
    studies: Studies

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        raise NotImplementedError("Only a split that leaves out folds is given this method.")

    @running.prefers_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        def run(sample: Sample, studies: Studies) -> LeftOut:
            method = PreparedAuto(studies) if is_default(self.method) else self.method
            method = method if sample.dimension else Plain()
            method._check_shapes(((sample.dimension,),))
            method.check_size(sample.size, sample.dimension)
            own = Folds(sample.size, folds.count)
            return to_host(running.leave_folds_out(method, sample, own, key, whole))

        with on_host():
            values = to_host(batches_of(sample._replace(by_draw={}), folds))
            members = []
            for place, marginal in enumerate(self.hierarchy.marginals(folds)):
                studies = self.studies.of_marginal(place)
                for reduced, chosen, usable in self.reduction.of(marginal, sample, studies):
                    own = values.of(values.sums[..., chosen])
                    found = _lifted(run(reduced, studies), reduced, marginal.rows, own, folds)
                    members.append(_padded(found, chosen, usable))
            if not members:
                return run(sample, self.studies)
            if self.joint is None or not self.joint.any():
                return _blended(members, None, values)
            found = run(select_quantities(sample, np.flatnonzero(self.joint)), self.studies)
            return _blended(members, _padded(found, self.joint.repeat(sample.targets)), values)

    @property
    def traits(self) -> Traits:
        traits = self.method.traits
        derivatives = traits.derivatives and bool(np.any(self.joint))
        return dataclasses.replace(traits, compiles_itself=True, derivatives=derivatives)


def _lifted(
    found: LeftOut, reduced: Sample, rows: np.ndarray, values: Batches, folds: Folds
) -> LeftOut:
    """The same estimate, as controls for all the draws: their values less the residuals here."""
    own = Folds(reduced.size, folds.count)
    corrected = to_host(batches_of(reduced._replace(by_draw={}), own))
    residuals = corrected.minus(found.held_out)
    # Each batch of residuals goes to the batch of the run in which it starts. Folds are the same.
    firsts = rows[np.minimum(own.batch_starts[:-1], len(rows) - 1)]
    places = np.searchsorted(folds.batch_starts, firsts, "right") - 1
    sums = values.weights * residuals.mean
    np.add.at(sums.reshape(-1, sums.shape[-1]), places, residuals.terms)
    gap = _jackknife(values) - _jackknife(corrected)
    whole = found.whole + values.mean - corrected.mean
    return LeftOut(values.sums - sums, found.training_means + gap, whole, found.report)


def _jackknife(values: Batches) -> Float[np.ndarray, "folds k"]:
    return means_without(values.sums.sum(1), values.weights.sum((1, 2)))


def _padded(found: LeftOut, chosen: np.ndarray, usable: np.ndarray | bool = True) -> LeftOut:
    """With NaN for an integrand that was not `chosen` or is not `usable`, which gets no weight."""

    def padded(array: Any) -> np.ndarray:
        full = np.full((*array.shape[:-1], len(chosen)), np.nan)
        full[..., chosen] = np.where(usable, array, np.nan)
        return full

    *controls, details, members = jax.tree.map(
        padded, (*_controls(found), found.report.details, found.report.members)
    )
    return LeftOut(*controls, dataclasses.replace(found.report, details=details, members=members))


def _controls(found: LeftOut) -> tuple[Any, Any, Any]:
    return found.held_out, found.training_means, found.whole


def _blended(conditional: list[LeftOut], joint: LeftOut | None, values: Batches) -> LeftOut:
    """As `Stack` does. The fit of all the coordinates shares its weight among its own members."""
    members = [*conditional, joint] if joint else conditional
    stacks = [np.stack([np.zeros_like(x[0]), *x], -1) for x in zip(*map(_controls, members))]
    weights = fit_weights(convex_weights, values, *stacks[:2], np.ones(len(members) + 1, bool))
    plain, *others = weights[-1].T
    shares = {"plain": plain, "conditional": np.sum(others[: len(conditional)], 0)}
    for name, share in joint.report.members.items() if joint else ():
        shares[name] = shares.get(name, 0) + others[-1] * np.nan_to_num(share)
    alarms = tuple(alarm for member in members for alarm in member.report.alarms)
    return LeftOut(*blend(*stacks, weights), Report(members[0].report.details, shares, alarms))
