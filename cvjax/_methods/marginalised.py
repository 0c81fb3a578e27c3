"""Run a method on each marginal of a hierarchical model, and blend the results."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from cvjax._blocks.hierarchy import Hierarchy
from cvjax._blocks.marginal import NARROW, Marginal
from cvjax._data.folds import Folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample, select_quantities
from cvjax._error_bars.batches import Batches, batches_of
from cvjax._methods import running
from cvjax._methods.auto import PreparedAuto, is_default
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.joint.choice import default_members, members_for_marginal
from cvjax._methods.joint.fit import Members
from cvjax._methods.plain import Plain
from cvjax._methods.reductions import Reduction
from cvjax._methods.stack import stacked_with_plain
from cvjax._runtime.arrays import on_host, to_host
from cvjax._runtime.memo import Memo

# A quantity that gains this much needs no fit of all the coordinates. On hierarchical models such a
# fit usually gains 5 to 40, and this is the middle.
_AMPLE = 20


class Marginalised(AbstractMethod):
    """What an eager call runs for `Conditional(method)`, or for the default on a model with blocks.

    Attributes:
        joint: A function that adds the model's derivatives and further points to a sample, which
            may take a compilation. If given, a quantity that gains little is also fitted on all the
            coordinates.
    """

    method: AbstractMethod
    hierarchy: Hierarchy
    reduction: Reduction
    joint: Callable[[Sample], Sample] | None
    memo: Memo

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        """Train on all the coordinates, since a fitted control cannot call the model."""
        return running.train(self.method, sample, key)

    @running.takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        def run(sample: Sample, memo: Memo, members: Members = default_members) -> LeftOut:
            method = _for_sample(self.method, sample, memo, members)
            own = Folds(sample.size, folds.count)
            return to_host(running.leave_folds_out(method, sample, own, key, whole))

        with on_host():
            values = to_host(batches_of(sample._replace(by_draw={}), folds))
            members, settled = [], np.zeros(sample.integrands, bool)
            marginals = self.hierarchy.marginals(folds)
            for place, marginal in enumerate(marginals):
                memo = self.memo.once((Marginal, folds, place), Memo)
                for reduced, chosen, usable, complete in self.reduction.of(marginal, sample, memo):
                    if chosen.any() and np.any(usable):
                        own = values.of(values.sums[..., chosen])
                        found = run(reduced, memo, members_for_marginal)
                        found = _lifted(found, reduced, marginal, own, folds)
                        members.append(_padded(found, chosen, usable))
                        settled[chosen] |= complete & (reduced.dimension <= NARROW)
            if not members:
                return run(self.joint(sample) if self.joint else sample, self.memo)
            blended = _blended(members, None, values)
            narrowest = min(marginal.sample.dimension for marginal in marginals)
            poor = _poor(blended, settled, values, sample, narrowest)
            if not self.joint or not poor.any():
                return blended
            found = run(select_quantities(self.joint(sample), poor), self.memo)
            columns = poor.repeat(sample.integrands // len(poor))
            return _blended(members, _padded(found, columns), values)

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.method.traits, compiles_itself=True, derivatives=False)


class Corrected(AbstractMethod):
    """`Conditional(method)` in a compiled program, given a sample of g for each set of blocks."""

    method: AbstractMethod
    marginals: list[Sample]

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        """Train on all the coordinates, since a fitted control cannot call the model."""
        return running.train(self.method, sample, key)

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        def run(sample: Sample, members: Members) -> LeftOut:
            method = _for_sample(self.method, sample, Memo(), members)
            return method.leave_folds_out(sample, folds, key, whole)

        if not self.marginals:
            return run(sample, default_members)
        values, members = batches_of(sample, folds), []
        for marginal in self.marginals:
            found = run(marginal, members_for_marginal)
            # The correction is a control too, and the same in every fit.
            fixed = values.minus(batches_of(marginal, folds).sums)
            means = found.training_means + fixed.means_without_folds, found.whole + fixed.mean
            members.append(LeftOut(found.held_out + fixed.sums, *means, found.report))
        return _blended(members, None, values)

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.method.traits, compiles_itself=False, derivatives=False)


def _for_sample(
    method: AbstractMethod, sample: Sample, memo: Memo, members: Members
) -> AbstractMethod:
    method = PreparedAuto(memo, members) if is_default(method) else method
    method = method if sample.dimension else Plain()
    method._check_shapes(((sample.dimension,),))
    method.check_size(sample.size, sample.dimension)
    return method


def _poor(
    found: LeftOut, settled: Bool[np.ndarray, " k"], values: Batches, sample: Sample, narrowest: int
) -> Bool[np.ndarray, " quantities"]:
    """The quantities that a fit of all the coordinates may do better for.

    An integrand is `settled` if, once corrected, it depends only on a g of few dimensions. A fit of
    all the coordinates would face that same g, and so is not needed.

    That fit is always tried in two cases. With few coordinates, it reaches higher orders than the
    nodes do. And if the `narrowest` g keeps half of the coordinates, as in a time series, that fit
    is of much the same size, and has the model's derivatives as well.
    """
    plain, left = (x.average().variance for x in (values, values.minus(found.held_out)))
    poor = ((_AMPLE * left > plain) & ~settled) | (sample.dimension <= max(NARROW, 2 * narrowest))
    counts = [x.shape[1] for x in sample.by_draw.values()]
    return np.any(
        np.reshape(poor, (counts[0] if counts else len(poor) // sample.targets, -1)), axis=1
    )


def _lifted(
    found: LeftOut, reduced: Sample, marginal: Marginal, values: Batches, folds: Folds
) -> LeftOut:
    """Restate a fit on a marginal as controls on all the draws, with the same estimate.

    Each control is the run's values less the marginal's residuals.
    """
    own = Folds(reduced.size, folds.count)
    corrected = to_host(batches_of(reduced._replace(by_draw={}), own))
    every, firsts = corrected.minus(found.held_out), own.batch_starts[:-1]
    # A batch holds only draws, or only further points. See `pick`.
    kept = marginal.drawn[firsts].reshape(every.weights.shape)
    kept = kept / (kept * every.weights).sum()
    residuals = Batches(kept * every.sums, kept * every.weights, every.draws, every.chain)
    # Each batch of residuals goes to the batch of the run in which it starts. Folds are the same.
    places = np.searchsorted(folds.batch_starts, marginal.rows[firsts], "right") - 1
    sums = np.ascontiguousarray(values.weights * residuals.mean)
    np.add.at(sums.reshape(-1, sums.shape[-1]), places, residuals.terms)
    # A control's mean is the values' mean less the estimate, and each fit keeps its estimate.
    gap = values.means_without_folds - corrected.means_without_folds
    # The fit to all rows averaged the further points too. Their left-out residuals give the shift
    # that this caused, which is taken back out.
    whole = values.mean - (corrected.mean - found.whole - (every.mean - residuals.mean))
    return LeftOut(values.sums - sums, found.training_means + gap, whole, found.report)


def _padded(found: LeftOut, chosen: np.ndarray, usable: np.ndarray | bool = True) -> LeftOut:
    """Widen `found` to all integrands. One not `chosen` or `usable` gets NaN, and so no weight."""

    def padded(array: Any) -> np.ndarray:
        full = np.full((*array.shape[:-1], len(chosen)), np.nan)
        full[..., chosen] = np.where(usable, array, np.nan)
        return full

    choices = found.report.details, found.report.members
    (held_out, means, whole), (details, members) = jax.tree.map(padded, (_controls(found), choices))
    return LeftOut(held_out, means, whole, Report(details, members, found.report.alarms))


def _controls(found: LeftOut) -> tuple[Any, Any, Any]:
    return found.held_out, found.training_means, found.whole


def _blended(conditional: list[LeftOut], joint: LeftOut | None, values: Batches) -> LeftOut:
    """Blend the fits as `Stack` does. The report divides `joint`'s weight among its members."""
    members = [*conditional, joint] if joint else conditional
    controls, (plain, *others) = stacked_with_plain(members, values)
    shares = {"plain": plain, "conditional": sum(others[: len(conditional)])}
    for name, share in joint.report.members.items() if joint else ():
        shares[name] = shares.get(name, 0) + others[-1] * np.nan_to_num(share)
    alarms = tuple(x for member in members for x in member.report.alarms)
    return LeftOut(*controls, Report(members[0].report.details, shares, alarms))
