"""Scale down a control that adds variance."""

import numpy as np
from jaxtyping import Array, Float

from cvjax._error_bars.batches import Batches
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import constant, namespace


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
