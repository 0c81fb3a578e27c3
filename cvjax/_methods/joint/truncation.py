"""Truncate the residual of a draw that lies far beyond those that its control was fitted to.

A flexible control extrapolates badly, and one such residual can outweigh all the others. Ionides
(2008) cuts importance weights at sqrt(n) times their mean, for a bias that vanishes with n. Here
the n sums over batches are cut in the same way, by their mean size.

A large residual may also be the integrand's own, as for a rare event, and must then stay. The fit
to all the draws never extrapolates, and so tells the two apart: the cut may move the estimate
towards that fit's, and no further.
"""

import numpy as np
from jaxtyping import Array, Float

from cvjax._error_bars.batches import Batches
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import constant, namespace

# A share of Ionides's bound. On simulated targets, a lower one gains little and costs coverage.
_BOUND = 0.7


def truncated(
    values: Batches, held_out: Float[Array, "folds batches k"], whole: Float[Array, " k"]
) -> Float[Array, "folds batches k"]:
    """`held_out` and `whole` are those of `LeftOut`. The controls take up what is cut."""
    xp, residuals = namespace(held_out), constant(values.minus(held_out))
    terms = residuals.centred
    bound = _BOUND * abs(terms).sum((0, 1)) / xp.sqrt(residuals.count)
    excess = terms - xp.clip(terms, -bound, bound)
    share = safe_divide(residuals.mean - constant(values.mean - whole), excess.sum((0, 1)))
    return held_out + xp.clip(share, 0, 1) * excess


def harmless_share(
    values: Batches, held_out: Float[Array, "folds batches k"]
) -> Float[Array, " k"]:
    """How much of the control to keep. It is 1 unless the control adds variance.

    A fold's weights come from the others, which cannot know if a sampler was stuck in it, far from
    them. With b the slope of the values on the control, that does harm if b < 1/2.
    """
    xp, batches = namespace(held_out), held_out.shape[1]
    # Long stretches take in the autocorrelation.
    stretches = (np.arange(4)[:, None] == np.arange(batches) * 4 // batches).astype(held_out.dtype)
    plain, control = (stretches @ constant(x.centred) for x in (values, values.of(held_out)))
    slope = safe_divide((plain * control).sum((0, 1)), (control**2).sum((0, 1)))
    return xp.clip(2 * slope, 0, 1) ** 2
