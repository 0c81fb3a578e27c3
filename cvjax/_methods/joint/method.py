"""Run an ensemble over all the quantities."""

import abc
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cvjax._data.folds import Folds, batch_sums, default_folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import batches_of
from cvjax._families.funnels import funnel_alarm
from cvjax._families.study import Study, group_size, over_groups
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._methods.joint.control import Group, JointControl, over_all_draws
from cvjax._methods.joint.ensemble import Ensemble
from cvjax._methods.joint.harm import harmless_share
from cvjax._methods.joint.member import Joint, fold_sums
from cvjax._methods.running import prefers_numpy
from cvjax._numerics.linalg import epsilon
from cvjax._runtime.arrays import namespace, on_host, with_dtype
from cvjax._runtime.limits import require_bytes

# What the coefficients and Gram matrices of one fit take for each quantity of a group.
_BYTES_PER_FIT = 2**18


class AbstractJointMethod(AbstractMethod):
    """Quantities go a few at a time, so that memory is bounded. None has any effect on another."""

    @abc.abstractmethod
    def _joints(self, study: Study) -> dict[str, Joint]:
        """The members to blend, by the names that the result gives them."""

    def _study(self, sample: Sample, folds: Folds) -> Study:
        return Study(sample, folds)

    @prefers_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        with on_host():
            return _train(self, sample, default_folds(sample))

    @prefers_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        what = f"A fit without each of {folds.count:,} folds"
        require_bytes(
            _BYTES_PER_FIT * folds.count * group_size(sample.integrands // sample.targets),
            what,
            "Use fewer `folds`.",
        )
        with on_host():
            return _leave_folds_out(self, sample, folds)


def _train(method: AbstractJointMethod, sample: Sample, folds: Folds) -> Trained:
    study = Study(sample, folds)
    ensemble = Ensemble(study, method._joints(study), epsilon(sample.weights))

    def fit(places: Array) -> tuple[Group, Array]:
        group, _, weights = ensemble.blend(places)
        group = ensemble.as_given(group)
        return group._replace(coefficients=group.coefficients.of_fits(slice(-1, None))), weights

    groups, weights = over_groups(fit, sample)
    return Trained(JointControl(study.frame, ensemble.shared, groups), _report(ensemble, weights))


def _leave_folds_out(method: AbstractJointMethod, sample: Sample, folds: Folds) -> LeftOut:
    xp, study = namespace(sample), method._study(sample, folds)
    ensemble = Ensemble(study, method._joints(study))
    bare = sample._replace(
        raw_values=sample.raw_values[:, :0], centre=sample.centre[:0], scale=sample.scale[:0]
    )

    def fit(places: Array) -> tuple[Array, Array, Array]:
        group, own, weights = ensemble.blend(places)
        if study.seen.size < sample.size:
            shared, group = ensemble.shared, ensemble.as_given(group)
            return *over_all_draws(study.frame, shared, group, bare, folds), weights
        coefficients, members = group.coefficients, ensemble.members
        rows = coefficients.of_fits(slice(-1)).values([x.basis for x in members], own)
        rows = rows.mT.reshape(study.weights.size, -1)[np.flatnonzero(study.real)]
        sums = [x.sums for x in members], fold_sums(own, study.weights), study.weights.sum(1)
        return (
            batch_sums(rows, bare._replace(by_draw={}), folds),
            coefficients.means(*sums),
            weights,
        )

    held_out, means, weights = over_groups(fit, sample)
    held_out, means = (
        xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., : sample.integrands]
        for x in (held_out, means)
    )
    values = with_dtype(batches_of(sample._replace(by_draw={}), folds), study.dtype)
    kept = harmless_share(values, held_out)
    return LeftOut(
        kept * held_out, kept * means[:-1], kept * means[-1], _report(ensemble, weights, kept)
    )


def _report(ensemble: Ensemble, weights: Array, kept: Any = 1) -> Report:
    flat = weights.reshape(-1, weights.shape[-1])[: ensemble.study.sample.integrands]
    plain, *others = kept * flat.T
    members = dict(zip(ensemble.names, [plain + (1 - kept), *others]))
    return Report(members=members, alarms=(funnel_alarm(ensemble.study.necks),))
