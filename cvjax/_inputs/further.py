"""Points beyond the draws, which the default is fitted to, and which are never averaged.

A flexible control can match a quantity at every draw and still be wrong past the last one. The
residuals cannot show that, so the estimate is biased by more than its error bar. The model can be
called out there. So each draw x in the outermost quarter of a fold gets a further point x'. Its
most extreme coordinate j is moved c times as far from the mean m, with c from 1 to `STRETCH`. The
other coordinates follow their regression on it:

    x' = x + (c - 1) (x_j - m_j) cov(x, x_j) / var(x_j).

That map has the Jacobian c. So x' gets the weight of x, times min(1, c p(x') / p(x)). A stretch of
all coordinates at once would leave next to no weight in more than a few dimensions.

A further point belongs to the fold of its draw. The points only steer the fit, so a wrong one
just costs gain. `_blocks/marginal.py` does the same once blocks are integrated out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cvjax._blocks.picks import FURTHER, LEAST_LOG_RATIO, STRETCH
from cvjax._data.folds import Folds, evenly_spread
from cvjax._data.sample import Sample, map_rows, without_integrands
from cvjax._families.design import seen_by_fits
from cvjax._methods.reductions import SAME_VALUE
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, widest

# From flat points to their log-densities and scores.
Density = Callable[[Float[Array, "m d"]], tuple[Float[Array, " m"], Float[Array, "m d"]]]


class Reach(NamedTuple):
    """The further `points`, with each fold as a chain, and each one's row in the thinned run."""

    points: Sample
    sources: Any


def find_reach(draws: Sample, folds: Folds, density: Density) -> Reach | None:
    """The further points, with no integrands yet, or None if the folds are too short for any."""
    xp, seen = namespace(draws), seen_by_fits(without_integrands(draws), folds)
    index, real = Folds(seen.size, folds.count).index()
    if not (each := index.shape[1] // (FURTHER - 1)):
        return None
    steps = seen.shifted - seen.weights @ seen.shifted
    covariance = steps.T * seen.weights @ steps
    precisions = safe_divide(1, xp.diag(covariance))
    squares = steps**2 * precisions
    distances = xp.where(seen.weights > 0, squares.max(1), -np.inf)
    outer = xp.argsort(-xp.where(real, distances[index], -np.inf), 1)[:, :each]
    sources = xp.take_along_axis(xp.asarray(index), outer, 1).ravel()
    near = map_rows(lambda x: x[sources], seen)

    stretches = (STRETCH ** (1 - evenly_spread(near.size))).astype(steps.dtype)
    axes = squares[sources].argmax(1)
    lengths = (stretches - 1) * steps[sources, axes] * precisions[axes]
    far = near.shifted + lengths[:, None] * covariance[axes]
    logs, scores = density(xp.concatenate([near.shifted, far]))
    ratios = logs[near.size :] - logs[: near.size] + np.log(stretches)
    ratios, scores = ratios.astype(steps.dtype), scores[near.size :]
    counts = (ratios > LEAST_LOG_RATIO) & (ratios < np.inf) & xp.isfinite(scores).all(1)
    points = near._replace(
        shifted=xp.where(counts[:, None], far, near.shifted),
        scores=xp.where(counts[:, None], scores, near.scores).astype(steps.dtype),
        weights=near.weights * xp.where(counts, xp.exp(xp.minimum(ratios, 0)), 0),
        chains=folds.count,
    )
    return Reach(points, sources)


def further_for(sample: Sample, reach: Reach, integrands: Callable[[Array], Array]) -> Sample:
    """The further points with their integrands.

    On the host, an integrand is marked as unknown, by NaN, if it is not finite at some point, or if
    the function does not give its values at the draws, as for one that was only stored. A compiled
    fit cannot leave such an integrand out, so a value that is not finite becomes the draw's own.
    """
    xp, (points, sources) = namespace(sample), reach
    seen = seen_by_fits(sample, Folds(sample.size, points.chains))
    known = seen.raw_values[sources]
    near, far = xp.split(integrands(xp.concatenate([seen.shifted[sources], points.shifted])), 2)
    values = xp.where(xp.isfinite(far), far, known).astype(widest(known))
    if xp is np:
        same = (abs(near - known) <= SAME_VALUE * sample.scale) & np.isfinite(far)
        values[:, ~same[points.weights > 0].all(0)] = np.nan
    units = {"centre": sample.centre, "scale": sample.scale, "targets": sample.targets}
    return points._replace(raw_values=values, **units)
