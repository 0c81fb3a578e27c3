"""The error bar of a mean with a fitted control.

The estimate is the mean of residuals e = f - c, each under a control c that was fitted without its
draw. It errs in three ways.

1. Given the controls, the residuals have the right mean, and vary. `Batches.average` measures that.
2. The folds share their fits, so each draw moves the estimate a second time, through the controls
   of the others. A jackknife over folds sees both effects, and the folds' own means only the first.
   So the second is what the jackknife finds beyond those. For a blend, it takes in the choice of
   the weights too.
3. Both of those look only where draws fell. Further out the control is an extrapolation that
   nothing has checked, so the gain g that the residuals show is too high. A gain of g takes a
   polynomial of a degree q in proportion to log(g), and just past the edge its error grows at a
   rate of q^2, as a Chebyshev polynomial does. That fades with the number m of draws that carry the
   integrand's variance, which is 3 n over its kurtosis and its autocorrelation time. Nor does it
   matter if the residuals are an even noise: it is a misfit at the edge that gives them a kurtosis
   K above a Gaussian's 3. So we multiply the variance by

       exp(OPTIMISM * log(g)^2 * (1 - 3 / K) / sqrt(m)),   and at most by sqrt(g).

No argument fixes that constant. `python -m benchmarks.calibration` fits 0.015 to a mixture of
targets. Ours is higher, so that the hardest of them cover too: slow chains, and gains over 100,000.
"""

import dataclasses

from jaxtyping import Array, Float

from cvjax._error_bars.batches import Batches, Mean
from cvjax._error_bars.pareto import tail_index
from cvjax._numerics.linalg import epsilon, safe_divide
from cvjax._runtime.arrays import by_columns, namespace

OPTIMISM = 0.04


def controlled_mean(
    values: Batches,
    controls: Float[Array, "folds batches k"],
    training_means: Float[Array, "folds k"] | None = None,
) -> Mean:
    """The mean of the values less the controls. See `LeftOut`.

    Without `training_means`, the controls were fitted to other draws altogether.
    """
    means = () if training_means is None else (training_means,)
    return by_columns(
        lambda sums, *rest: _controlled_mean(values.of(sums), *rest), values.sums, controls, *means
    )


def _controlled_mean(values: Batches, controls: Array, training_means: Array | None = None) -> Mean:
    residuals = values.minus(controls)
    mean = residuals.average()
    if training_means is not None:
        mean = with_shared_fits(mean, values, residuals, training_means)
    mean = with_extrapolation(mean, values, residuals)
    return dataclasses.replace(mean, tail_k=tail_index(residuals.terms, residuals.count))


def with_shared_fits(
    mean: Mean, values: Batches, residuals: Batches, training_means: Array
) -> Mean:
    """Add the second part, with Satterthwaite's (1946) degrees of freedom.

    A regression with fewer controls than draws adds no more variance through its shared fits than
    its residuals have. Any more comes from the edge: a control that is nearly constant among the
    draws, and is told from the intercept only by the last few. The error is then set by the mass
    beyond the last draw, and the jackknife measures the gap before it. Both are exponential. The
    tail of their ratio falls as 1 / x, like that of Student's t with 1 degree of freedom.
    """
    xp, own = namespace(values), mean.variance
    shared = _jackknife_excess(values, residuals, training_means)
    edge = safe_divide(xp.maximum(shared - own, 0), shared + own)
    dof = xp.minimum(mean.dof, 1 / ((1 - edge) ** 2 / mean.dof + edge**2))
    return Mean(mean.value, mean.variance + shared, dof)


def with_extrapolation(mean: Mean, values: Batches, residuals: Batches) -> Mean:
    """Multiply by the third part."""
    xp, gain = namespace(values), seen_gain(values, residuals)
    power = xp.minimum(OPTIMISM * xp.log(gain) * exposure(values, residuals), 0.5)
    return Mean(mean.value, mean.variance * gain**power, mean.dof)


def _jackknife_excess(values: Batches, residuals: Batches, training_means: Array) -> Array:
    """The jackknife's variance for folds of unequal weight, less that of the folds' means."""
    xp, share = namespace(values), values.weights.sum(1)
    jackknife = values.means_without_folds - training_means
    centre = safe_divide(((1 - share) * jackknife).sum(0), (1 - share).sum())
    excess = (((1 - share) * (jackknife - centre)) ** 2 - residuals.centred.sum(1) ** 2).sum(0)
    return safe_divide(xp.maximum(excess, 0), 1 - (share**2).sum())


def seen_gain(values: Batches, residuals: Batches) -> Float[Array, " k"]:
    """g, as far as rounding lets it be measured."""
    xp = namespace(values)
    before, after = ((batches.terms**2).sum(0) for batches in (values, residuals))
    return xp.maximum(safe_divide(before, xp.maximum(after, epsilon(after) * before)), 1)


def exposure(values: Batches, residuals: Batches) -> Float[Array, " k"]:
    """(1 - 3 / K) / sqrt(m). A kurtosis below a Gaussian's counts as 3."""
    misfit = 1 - 3 / (3 + residuals.count * residuals.dominance)
    # Neighbouring draws of a slow chain reach the edge together, and count as one. The estimate of
    # their number is lowered by its own error, or its noise would widen bars for independent draws.
    plain = values.average()
    time = safe_divide(plain.variance / (1 + (2 / plain.dof) ** 0.5), (values.terms**2).sum(0))
    time = time.clip(1)
    return misfit * (time * (1 / values.draws.astype(misfit.dtype) + values.dominance / 3)) ** 0.5
