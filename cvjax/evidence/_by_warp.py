"""Controls for the draws' side of the bridge, where each fold has its own warp and its own terms.

A fold's control is fitted to the terms that its warp gives at the other draws. Those draws' own
terms would not do: they depend on this fold, through warps that were fitted to it. The control
would then have seen the draws that it corrects, with a bias that grows with their autocorrelation.
For the same reason, the fold has no part in choosing the blend of its control.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cvjax._data.folds import Folds, fold_of_rows, means_without
from cvjax._data.report import Report
from cvjax._data.sample import Sample, reweight
from cvjax._methods.auto import Auto
from cvjax._methods.base import LeftOut
from cvjax._methods.running import takes_numpy
from cvjax._runtime.arrays import map_over, namespace, on_host


class ByWarp(Auto):
    """`Auto` for the first integrand, which is each draw's term under its own fold's warp.

    The other integrands are the terms under each warp in turn, and are used only for fitting.

    Attributes:
        warps: The warp of each block of the cross-fit.
    """

    warps: tuple[int, ...] = eqx.field(static=True)

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        return _leave_warps_out(self, sample, folds, key)


@on_host()
def _leave_warps_out(method: ByWarp, sample: Sample, folds: Folds, key: PRNGKeyArray) -> LeftOut:
    xp, warps = namespace(sample), np.array(method.warps)
    weights = folds.batch_sums(xp.ones_like(sample.weights)[:, None], sample)
    of_rows = xp.asarray(warps)[fold_of_rows(folds, xp)]

    def fit(warp: Array) -> tuple[Array, Array, Any]:
        names = "raw_values", "centre", "scale"
        terms = sample._replace(**{x: getattr(sample, x)[..., 1 + warp][..., None] for x in names})
        trained = method.train(reweight(terms, of_rows != warp), key)
        control = folds.batch_sums(trained.control(terms) * terms.scale, terms)
        return control, terms.centre - control.sum(), trained.report.alarms

    sums, means, alarms = map_over(fit, xp.arange(warps.max() + 1))
    sums, means = sums[warps, np.arange(len(warps))], means[warps, None]
    # Each warp's terms have their own mean, and that is no error. These offsets add up to zero.
    sums = sums + weights * (means - (weights * means).sum() / weights.sum())
    first = np.arange(sample.integrands) == 0
    sums = (sums * first / sample.scale[0]).astype(weights.dtype)
    # These means hold the fits fixed. `_SHARED_FITS` in `_bridge.py` allows for the folds' sharing
    # of fits and warps.
    others = means_without(sums.sum(1), weights.sum((1, 2)))
    return LeftOut(sums, others, sums.sum((0, 1)), Report(alarms=alarms))
