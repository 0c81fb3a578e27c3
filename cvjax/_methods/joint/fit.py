"""Run an ensemble over all the quantities.

Quantities are fitted a few at a time, so that memory is bounded. No quantity affects another's fit.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.folds import Folds, batch_sums, default_folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample, select_quantities, without_integrands
from cvjax._error_bars.batches import batches_of
from cvjax._families.design import Design, design_of, seen_by_fits
from cvjax._families.responses import group_size, over_groups
from cvjax._families.rows import fold_sums
from cvjax._methods.base import LeftOut, Trained
from cvjax._methods.joint.control import Group, JointControl, over_all_draws
from cvjax._methods.joint.ensemble import Ensemble
from cvjax._methods.joint.member import Member
from cvjax._methods.stack import stacked_with_plain
from cvjax._numerics.linalg import epsilon
from cvjax._runtime.arrays import namespace, on_host, with_dtype
from cvjax._runtime.limits import require_bytes
from cvjax._runtime.memo import Memo

# What the coefficients and Gram matrices of one fit take for each quantity of a group.
_BYTES_PER_FIT = 2**18

Members = Callable[[Design, Sample], dict[str, Member]]


@on_host()
def train(members: Members, sample: Sample) -> Trained:
    ensemble = _ensemble(members, sample, default_folds(sample), Memo(), epsilon(sample.weights))

    def fit(places: Array) -> tuple[Group, Array]:
        group, *_, weights = ensemble.blend(places)
        whole = ensemble.as_given(group.coefficients).of_fits(slice(-1, None))
        return group._replace(coefficients=whole), weights

    groups, weights = over_groups(fit, sample)
    control = JointControl(ensemble.design.frame, ensemble.shared, groups)
    return Trained(control, _report(ensemble, weights, sample))


@on_host()
def leave_folds_out(members: Members, sample: Sample, folds: Folds, memo: Memo) -> LeftOut:
    """Quantities that are unknown at the further points, and so NaN, are fitted without those."""
    if sample.further is None or namespace(sample) is not np:
        return _leave_folds_out(members, sample, folds, memo)
    unknown = np.isnan(sample.further.raw_values[0]).reshape(-1, sample.targets).any(1)
    bare = sample._replace(further=None)
    if not unknown.any():
        return _leave_folds_out(members, sample, folds, memo)
    if unknown.all():
        return _leave_folds_out(members, bare, folds, memo)
    parts = select_quantities(sample, ~unknown), select_quantities(bare, unknown)
    order = unknown.repeat(sample.targets).argsort(stable=True).argsort()
    found = (_leave_folds_out(members, part, folds, memo) for part in parts)
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., order], *found)


def _leave_folds_out(members: Members, sample: Sample, folds: Folds, memo: Memo) -> LeftOut:
    size = _BYTES_PER_FIT * folds.count * group_size(sample.integrands // sample.targets)
    require_bytes(size, f"A fit without each of {folds.count:,} folds", "Use fewer `folds`.")
    xp, ensemble = namespace(sample), _ensemble(members, sample, folds, memo, rounding=0.0)
    design, draws = ensemble.design, without_integrands(sample)
    thinned, shared = design.folds.rows < sample.size, ensemble.factorised
    # The estimate averages only the draws, which come first in each fold.
    is_drawn = np.arange(design.weights.shape[1]) < np.diff(design.folds.starts)[:, None]
    shares = design.weights * is_drawn
    shared_sums = [fold_sums(x.basis, shares) if sample.further else x.sums for x in shared]

    def fit(places: Array) -> tuple[Array, Array, Array]:
        group, jackknife, own, weights = ensemble.blend(places)
        if thinned:
            group = group._replace(coefficients=ensemble.as_given(group.coefficients))
            given = draws._replace(by_draw=sample.by_draw)
            held_out, sums = over_all_draws(design.frame, ensemble.shared, group, given, folds)
            return held_out, ensemble.as_given(jackknife).means(*sums), weights
        rows = group.coefficients.of_fits(slice(-1)).values([x.basis for x in shared], own)
        rows = rows.mT.reshape(design.weights.size, -1)[np.flatnonzero(is_drawn)]
        sums = shared_sums, fold_sums(own, shares), shares.sum(1)
        return batch_sums(rows, draws, folds), jackknife.means(*sums), weights

    def ungrouped(x: Float[Array, "groups *_ c"]) -> Array:
        return xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., : sample.integrands]

    held_out, means, weights = over_groups(fit, sample)
    held_out, means = ungrouped(held_out), ungrouped(means)
    found = LeftOut(held_out, means[:-1], means[-1], _report(ensemble, weights, sample))
    return _checked_on_all_draws(found, sample, folds) if thinned else found


def _checked_on_all_draws(found: LeftOut, sample: Sample, folds: Folds) -> LeftOut:
    """Blend a fit to a thinned run with the plain mean, by their errors on all the draws.

    Such a fit can go wild at the draws that it did not see, as in a heavy tail.
    """
    values = with_dtype(batches_of(sample._replace(by_draw={}), folds), found.held_out.dtype)
    controls, (plain, kept) = stacked_with_plain([found], values)
    members = {
        name: kept * x + plain * (name == "plain") for name, x in found.report.members.items()
    }
    return LeftOut(*controls, Report(members=members))


def _ensemble(
    choose: Members, sample: Sample, folds: Folds, memo: Memo, rounding: float
) -> Ensemble:
    design = design_of(sample, folds, memo)
    return Ensemble(design, seen_by_fits(sample, folds), choose(design, sample), rounding)


def _report(ensemble: Ensemble, weights: Float[Array, "groups c m"], sample: Sample) -> Report:
    flat = weights.reshape(-1, weights.shape[-1])[: sample.integrands]
    return Report(members=dict(zip(ensemble.names, flat.T)))
