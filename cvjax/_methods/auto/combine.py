"""Join each shared member with each integrand's own controls, and weigh all the results.

A shared member is linear in its responses. So fitting it to the own controls too, and regressing
residuals on residuals, gives the joint fit without another factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._error_bars.batches import Batches
from cvjax._fits.problems import without_own_fold
from cvjax._methods.auto.index import PENALTIES, SIZE, VARIANTS
from cvjax._methods.auto.shared import Fits, Study
from cvjax._methods.blend import blend, disagreement, fit_weights
from cvjax._methods.stack import convex_weights
from cvjax._numerics.lapack import solve_positive
from cvjax._numerics.linalg import epsilon


class Combination(NamedTuple):
    """The fields of `LeftOut`; and, for the fit to all folds, how it was put together.

    Attributes:
        weights: Of each shared member, alone and with each variant of the own controls.
        mixture: What multiplies each shared member's control for each response.
    """

    held_out: Float[Array, "folds batches k"]
    training_means: Float[Array, "folds k"]
    whole: Float[Array, " k"]
    disagreement: Float[Array, " k"]
    weights: Float[Array, "k m variants"]
    mixture: Float[Array, "k m r"]


def combine(
    study: Study, values: Batches, own: Float[Array, "folds batches k q"], fits: Fits
) -> Combination:
    """The responses of `fits` are each integrand followed by its own controls."""
    count, batches, integrands, _ = own.shape
    shape = len(fits.means), -1, integrands, 1 + SIZE
    held_out = fits.held_out.reshape(shape[0], count, batches, *shape[2:])
    means = fits.means.reshape(shape)
    own_means = study.means(own.reshape(count, batches, -1)).reshape(count + 1, integrands, SIZE)
    residuals = jnp.concatenate([values.sums[..., None], own], -1) - held_out
    slopes = _slopes(residuals, values.weights, study.sample.weights)

    def joint(control: Array, own_residuals: Array, slopes: Array) -> Array:
        added = jnp.einsum("mfbkq,mfkvq->fbkmv", own_residuals, slopes)
        together = jnp.moveaxis(control, 0, -1)[..., None] + added
        return together.reshape(*added.shape[:3], -1)

    held_out = joint(held_out[..., 0], residuals[..., 1:], slopes[:, :-1])
    means = joint(means[:, :, None, :, 0], (own_means - means[..., 1:])[:, :, None], slopes)[:, 0]
    succeeded = jnp.ones(held_out.shape[-1], bool)
    weights = fit_weights(convex_weights, values, held_out, means[:-1], succeeded)
    mixed = *blend(held_out, means[:-1], means[-1], weights), disagreement(values, held_out)
    weights = weights[-1].reshape(integrands, shape[0], -1)
    used = jnp.where(weights[..., None] > 0, jnp.moveaxis(slopes[:, -1], 0, 1), 0)
    mixture = jnp.concatenate([jnp.ones_like(used[..., :1]), -used], -1)
    return Combination(*mixed, weights, (weights[..., None] * mixture).sum(2))


def _slopes(residuals: Array, shares: Array, weights: Array) -> Float[Array, "m fits k variants q"]:
    """Regress on the own controls, leaving out each fold. The first variant takes none."""
    centred = residuals - shares[..., None] * residuals.sum((1, 2), keepdims=True)
    products = without_own_fold(jnp.einsum("mfbki,mfbkj->fmkij", centred, centred))
    gram, cross = products[..., None, 1:, 1:], products[..., None, 1:, :1]
    squares = jax.lax.stop_gradient(jnp.diagonal(gram, axis1=-2, axis2=-1))
    variance = jax.lax.stop_gradient(weights @ weights)
    # The floor leaves out what a shared member has already explained to within rounding.
    ridge = 100 * epsilon(gram) * (squares + 1e-4 * variance)
    ridge += PENALTIES.astype(gram.dtype) * variance**2
    kept = VARIANTS[..., None]
    system = gram * (kept & kept.mT) + ridge[..., None] * jnp.eye(SIZE, dtype=gram.dtype)
    slopes = solve_positive(system, cross * kept)[..., 0]
    return jnp.pad(jnp.moveaxis(slopes, 0, 1), ((0, 0), (0, 0), (0, 0), (1, 0), (0, 0)))
