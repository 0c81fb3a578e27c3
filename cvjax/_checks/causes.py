"""From the way in which Stein's identity fails to the likeliest mistake."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks.identity import IdentityTest
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import location_and_scale, safe_divide

_SIGN = (
    "the scores have the wrong sign. Pass the gradient of the log-density, not that of the "
    "potential energy."
)
_ORDER = "the scores are unrelated to their draws. Check that both are in the same order."
_BOUNDARY = (
    "the density does not vanish at a boundary, or constrained draws are paired with "
    "unconstrained gradients. Transform the draws and the density to an unconstrained space, with "
    "the Jacobian, and put the inverse transform in `f`."
)
_SHIFT = (
    "the log-density lacks the Jacobian of a transformation, or is not the target that was "
    "sampled, or the draws include warm-up."
)
_SCALE = (
    "the draws come from a tempered or different target, or constrained draws are paired with "
    "unconstrained gradients, or the scores are out of step with their draws."
)


class Symptoms(NamedTuple):
    """For each scored coordinate.

    Attributes:
        slope: How fast the score falls with the draw, which is 1 if they agree.
        walled: Whether the draws pile up against their extreme, or the score never varies.
    """

    slope: Float[Array, " c"]
    walled: Bool[Array, " c"]


def symptoms(test: IdentityTest, sample: Sample) -> Symptoms:
    (z, s), weights = test.standard(sample), sample.weights
    bump = (1 + z**2) ** -0.5
    slope = -safe_divide(weights @ (z * bump * (s - weights @ s)), weights @ bump**3)
    # Of a Gaussian, under 1% lies within 0.2 sd of the sample's extreme; of a half-normal, 10%.
    at_edge = jnp.maximum(weights @ (z < z.min(0) + 0.2), weights @ (z > z.max(0) - 0.2))
    piled = at_edge > 0.03 + 3 * weights.max()
    return Symptoms(slope, piled | (location_and_scale(s, weights)[1] == 0))


def likely_cause(symptoms: Symptoms, z_scores: np.ndarray, threshold: float) -> str:
    failed = (np.abs(z_scores) > threshold).any(0)
    slope = np.median(np.asarray(symptoms.slope)[failed])
    # The slope is 1 for the right scores, -1 for the wrong sign, and 0 for unrelated ones.
    if slope < -0.3:
        return _SIGN
    if np.asarray(symptoms.walled)[failed].mean() > 0.5:
        return _BOUNDARY
    if slope < 0.15:
        return _ORDER
    return _SHIFT if np.abs(z_scores[0]).max() > threshold else _SCALE
