"""Infer the likeliest mistake from the way in which Stein's identity fails."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks.identity import IdentityTest
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.alarms import Alarm, SteinWarning
from cvjax._runtime.arrays import namespace
from cvjax._runtime.compile import compiled_on_device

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
_APPROXIMATE = (
    "the draws are only approximate, as from a variational fit: their correlations are not the "
    "model's. Sample the model itself, or give the draws importance weights."
)
_REDUNDANT = (
    "a column of the draws repeats another, or is a linear function of others, so they have no "
    "density. Leave it out of the draws and the scores, and compute it in `f` or `derived`."
)
_WHOLE = (
    "The draws of {coordinates} are whole numbers, so Stein's identity does not hold for them. For "
    "a discrete variable, leave it out of the draws and pass its values as `f` or `derived`, or "
    "use `cvjax.Controls`. For a continuous one, pass the draws from before they were rounded."
)
# Draws out of order have error bars that are too small, so sound scores may fail the test too.
_UNTESTED = "With the draws out of order, the scores cannot be shown to be right."
# A column is regressed on at most `_PREDICTORS` others, at `_ROWS` draws. Half of the draws must be
# distinct, or chance could give a perfect fit.
_PREDICTORS, _ROWS = 16, 64
SYMPTOMS = 2 + _ROWS


def are_whole(sample: Sample) -> Bool[Array, " d"]:
    """Which coordinates hold whole numbers, and are too small for float32 to have made them so."""
    xp, draws = namespace(sample), sample.draws
    return ((draws == xp.round(draws)) & (abs(draws) < 2**20)).all(0)


def discrete_draws(sample: Sample) -> Alarm:
    """An alarm for whole-number draws with scores, unless 1 is under 1% of their spread."""
    spread = location_and_scale(sample.shifted, sample.weights)[1]
    found = are_whole(sample) & (spread > 0) & (spread < 100) & (sample.scores != 0).any(0)
    return Alarm(found.any(), _WHOLE, SteinWarning, {"coordinates": found}, "stein")


@compiled_on_device
def symptoms(test: IdentityTest, sample: Sample) -> Float[Array, "symptoms c"]:
    """For each scored coordinate, a slope, a flag and a few standardised draws.

    The slope is how fast the score falls with the draw, which is 1 if they agree. The flag is
    whether the draws pile up against their extreme, or the score never varies.
    """
    xp, (z, s), weights = namespace(sample), test.standard(sample), sample.weights
    bump = (1 + z**2) ** -0.5
    slope = -safe_divide(weights @ (z * bump * (s - weights @ s)), weights @ bump**3)
    # Of a Gaussian, under 1% lies within 0.2 sd of the sample's extreme; of a half-normal, 10%.
    at_edge = xp.maximum(weights @ (z < z.min(0) + 0.2), weights @ (z > z.max(0) - 0.2))
    piled = at_edge > 0.03 + 3 * weights.max()
    walled = piled | (location_and_scale(s, weights)[1] == 0)
    few = test.standard(thin(sample, _ROWS))[0]
    return xp.concatenate([xp.stack([slope, walled]), few[np.arange(_ROWS) % len(few)]])


def failed_identity(
    z_scores: Float[Array, "trials c"],
    limit: float,
    signs: Float[Array, "symptoms c"],
    scored: tuple[int, ...],
    dimension: int,
    in_order: bool,
    has_angles: bool,
) -> Alarm:
    """The alarm for a failed identity. `signs` are the `symptoms` of the `scored` coordinates."""
    xp, failed = namespace(z_scores), (abs(z_scores) > limit).any(0)
    places = np.full(dimension, len(scored))
    places[list(scored)] = range(len(scored))
    facts = {"coordinates": xp.append(failed, False)[places], "limit": xp.asarray(limit)}
    facts |= {"z_scores": z_scores, "signs": signs}
    message = _message_for_angles if has_angles else _message
    return Alarm(failed.any(), message if in_order else _UNTESTED, SteinWarning, facts, "stein")


def _message(coordinates: str, limit: float, z_scores: np.ndarray, signs: np.ndarray) -> str:
    sizes = np.abs(z_scores)
    return (
        f"The scores fail Stein's identity at {coordinates} (z = {sizes.max():.1f}, limit "
        f"{limit:.1f}), so control variates would give a wrong answer. Most likely "
        f"{_likely_cause(sizes, limit, signs)} `cvjax.diagnose` has the full report."
    )


def _message_for_angles(**facts: Any) -> str:
    return f"{_message(**facts)} For an angle, check too that the density repeats with `period`."


def _likely_cause(sizes: np.ndarray, limit: float, signs: np.ndarray) -> str:
    (slopes, walled), draws = signs[:2], signs[2:]
    failed, (shift, *others, cross) = (sizes > limit).any(0), sizes.max(1)
    slope = np.median(slopes[failed])
    # The slope is 1 for the right scores, -1 for the wrong sign, and 0 for unrelated ones.
    if slope < -0.3:
        return _SIGN
    if walled[failed].mean() > 0.5:
        return _BOUNDARY
    if _is_redundant(draws, int(sizes.max(0).argmax())):
        return _REDUNDANT
    if slope < 0.15:
        return _ORDER
    if cross > max(shift, *others):
        return _APPROXIMATE
    return _SHIFT if shift > limit else _SCALE


def _is_redundant(draws: Float[np.ndarray, "n c"], column: int) -> bool:
    """Whether the columns most correlated with `column` predict it linearly, to four digits."""
    draws = np.unique(draws.astype(float), axis=0)
    if len(draws) < _ROWS // 2:
        return False
    y, others = draws[:, column], np.delete(draws, column, 1)
    x = others[:, np.argsort(-abs(y @ others))[:_PREDICTORS]]
    return bool(np.linalg.norm(y - x @ np.linalg.lstsq(x, y)[0]) < 1e-4 * np.linalg.norm(y))
