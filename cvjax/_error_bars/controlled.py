"""The error bar of a mean with a fitted control.

The estimate is the mean of residuals e = f - c, each under a control c that was fitted without its
draw. It errs in three ways, and its variance is the sum of theirs.

1. Given the controls, the residuals have the right mean, and vary. `Batches.average` measures that.
2. The folds share their fits, so each draw moves the estimate a second time, through the controls
   of the others. A jackknife over folds sees both effects, and the folds' own means only the first.
   So the second is what the jackknife finds beyond those.
3. Both of those look only where draws fell. About 1 / n of the target lies further out, where the
   control is an extrapolation that nothing has checked. At best it holds as well as at the last
   draws, and that region adds as much as the largest residuals do: a share D of the squared
   residuals S, with D their `dominance`. At worst it fails, and the region adds what it would with
   no control: more by the gain g. So it adds

       UNSEEN * S * D * (g ** REACH - 1),    0 < REACH < 1.

   That is nothing for Gaussian residuals or for no control, and most where a control removes nearly
   everything but a few outlying residuals.

No argument fixes the two constants. `python -m benchmarks.calibration` fits them by likelihood.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._data.folds import means_without
from cvjax._error_bars.batches import Batches, Mean
from cvjax._error_bars.pareto import tail_index
from cvjax._numerics.linalg import epsilon, safe_divide

UNSEEN, REACH = 1.0, 0.4


def controlled_mean(
    values: Batches,
    controls: Float[Array, "folds batches k"],
    training_means: Float[Array, "folds k"] | None = None,
) -> Mean:
    """The mean of the values less the controls. See `LeftOut`.

    Without `training_means`, the controls were fitted to other draws altogether.
    """
    residuals = values.minus(controls)
    mean = residuals.average()
    size, gain = unseen_tail(values, residuals)
    extra = UNSEEN * size * (gain**REACH - 1)
    if training_means is not None:
        extra += shared_fits(values, residuals, training_means)
    variance = mean.variance + jax.lax.stop_gradient(extra)
    return Mean(mean.value, variance, mean.dof, tail_index(residuals.terms, residuals.count))


def shared_fits(values: Batches, residuals: Batches, training_means: Array) -> Float[Array, " k"]:
    """The jackknife's variance for folds of unequal weight, less that of the folds' means."""
    share = values.weights.sum(1)
    jackknife = means_without(values.sums.sum(1), share[:, 0]) - training_means
    centre = safe_divide(((1 - share) * jackknife).sum(0), (1 - share).sum())
    excess = (((1 - share) * (jackknife - centre)) ** 2 - residuals.centred.sum(1) ** 2).sum(0)
    return safe_divide(jnp.maximum(excess, 0), 1 - (share**2).sum())


def unseen_tail(values: Batches, residuals: Batches) -> tuple[Array, Array]:
    """S * D and g. A fit that is exact to within rounding holds everywhere, and counts as 1."""
    before, after = ((batches.terms**2).sum(0) for batches in (values, residuals))
    exact = after <= (100 * epsilon(after)) ** 2 * before
    return after * residuals.dominance, jnp.where(exact, 1, jnp.maximum(before / after, 1))
