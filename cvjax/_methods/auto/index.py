"""Controls for a quantity that is a curved function of one direction: a single-index model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._methods.auto.fields import Regressions
from cvjax._methods.auto.own import Directions
from cvjax._methods.auto.study import Features, Rows, Study
from cvjax._numerics.linalg import safe_divide, safe_sqrt, solve_small
from cvjax._runtime.compile import compiled

# Smooth steps across the bulk of a standard variable, each overlapping its neighbours.
_CENTRES = np.linspace(-2.5, 2.5, 8)
_WIDTH = 1.3 * (_CENTRES[1] - _CENTRES[0])
# Steps can imitate a constant wherever there are draws, so their coefficients are held back.
# The second field can be the first but for rounding, which a slight penalty keeps out of the fit.
PENALTIES = np.r_[0, 0, np.ones(len(_CENTRES)), 1e-4, 1e-4, np.ones(len(_CENTRES))]
_ITERATIONS = 5


class Steps(Features):
    """The fields g(u) V, for g a constant, a line or a smooth step, and u = direction . z.

    V is the direction itself, which is right for a coordinate that is independent of the others,
    and then the constant field that best explains u, which is right for a Gaussian.
    """

    direction: Float[Array, "fits k d"]
    fields: Float[Array, "fits k 2 d"]
    affine = 0, len(PENALTIES) // 2

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k q m"]:
        direction, fields = self.direction[fit], self.fields[fit]
        g, slope = jax.lax.optimization_barrier(_curves(direction @ rows.position))
        control, along = fields @ rows.score, (fields * direction[:, None]).sum(-1, keepdims=True)
        both = g[:, None] * control[:, :, None] + slope[:, None] * along[..., None]
        return jax.lax.collapse(both, 1, 3)


@compiled
def any_curved(study: Study, directions: Directions, targets: Array) -> Bool[Array, ""]:
    """Whether a quantity is mostly a curve in its linear predictor, and not in one coordinate.

    It is, if a square and a cube of the predictor explain half of what the line leaves, or if the
    line leaves half of everything. Otherwise the search is not worth its time in many dimensions.
    """
    assert directions.predictor is not None
    z, values = study.rows.position, targets[:, :, 0]
    u = directions.predictor[-1] @ z
    left, spread = values - u, study.mean(u**2)
    curves = u**2 - spread[:, None], u**3 - 3 * spread[:, None] * u
    explained = sum(safe_divide(study.mean(x * left) ** 2, study.mean(x**2)) for x in curves)
    along = safe_divide(
        study.mean(u * (directions.axis @ z)) ** 2, spread * study.mean((directions.axis @ z) ** 2)
    )
    error = study.mean(left**2)
    return ((error > 0.5) | ((explained > error / 2) & (error > 1e-4) & (along < 0.9))).any()


@compiled
def find_steps(
    study: Study, fits: Regressions | None, directions: Directions, targets: Array
) -> Steps:
    study, values = jax.lax.stop_gradient((study, targets[:, :, 0]))
    z, axis = study.rows.position, directions.axis
    if fits is None or directions.predictor is None:
        direction = fitted = jnp.broadcast_to(axis, (len(z) + 1, *axis.shape))
    else:
        direction = single_index(study, fits, axis, directions.predictor[-1], values)
        fitted = fits.field(direction[:-1] @ z).shift
    fields = jnp.stack([direction, fitted], 2)
    size = safe_sqrt(study.mean((jax.lax.collapse(fields[-1], 0, 2) @ study.rows.score) ** 2))
    return Steps(direction, safe_divide(fields, size.reshape(-1, 2, 1)))


def single_index(
    study: Study,
    fits: Regressions,
    axis: Float[Array, "k d"],
    predictor: Float[Array, "k d"],
    values: Float[Array, "folds k m"],
) -> Float[Array, "fits k d"]:
    """The direction a in `values = g(a . z)`, or else `axis`, scaled so that a . z is standard.

    A Gauss-Newton step (Ichimura, 1993) regresses `u + g'(u) (values - g(u)) / mean(g'(u)^2)` on z,
    with the mean in place of each row's own g'(u)^2, so that one factorisation serves all. The
    search starts from the linear predictor and from the draws' longest axis.
    """
    z, weights, linear = study.rows.position, study.weights, fits.on_position
    longest = jnp.ones_like(axis[:1])
    for _ in range(3):
        longest = (((longest @ z) * weights[:, None]) @ z.mT).sum(0) / z.shape[1] ** 0.5
    starts = jnp.concatenate([axis, predictor, jnp.broadcast_to(longest, axis.shape)])
    count, values = len(axis), jnp.tile(values, (1, 3, 1))
    # The curves need few draws, so they take one of each batch.
    batches = study.batch_weights.shape[1]
    few_weights = weights[:, :batches].ravel()
    few_weights = safe_divide(few_weights, few_weights.sum())

    def few(array: Array) -> Array:
        return array[..., :batches].swapaxes(0, 1).reshape(array.shape[1], -1)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        u = state[0] @ z
        u = safe_divide(u, safe_sqrt(study.mean(u**2))[:, None])
        g = _curves(few(u))[0]
        gram, cross = (g * few_weights) @ g.mT, g @ (few(values) * few_weights)[..., None]
        curve = solve_small(gram + 1e-5 * jnp.eye(g.shape[1], dtype=z.dtype), cross)
        fitted, slope = ((part * curve).sum(-2) for part in _curves(u))
        response = u + safe_divide(slope * (values - fitted), study.mean(slope**2)[:, None])
        moved = ((response * linear.root_weights) @ linear.gain.mT).sum(0)[:, 1:] * linear.unit
        return (moved.at[:count].set(axis), response, study.mean((values - fitted) ** 2)), None

    start = starts, values, jnp.zeros_like(starts[:, 0])
    (_, responses, errors), _ = jax.lax.scan(step, start, length=_ITERATIONS)
    # A fitted direction has d parameters, so it must at least halve the error.
    errors = jnp.nan_to_num(errors, nan=jnp.inf).reshape(3, count)
    best = jnp.argmin(errors.at[1:].set(2 * errors[1:] + 1e-4), 0)
    found = fits.predictor(responses[:, best * count + jnp.arange(count)])
    return jnp.where(best[:, None] == 0, axis, found)


def _curves(u: Float[Array, "*batch m"]) -> tuple[Array, Array]:
    """A constant, a line and the steps, along a new axis before the last; and their derivatives."""
    u = u[..., None, :]
    centres = np.r_[0, 0, _CENTRES].astype(u.dtype)[:, None]
    steps, place = jnp.tanh((u - centres) / float(_WIDTH)), np.arange(len(centres))[:, None]
    slopes = jnp.where(place < 2, place.astype(u.dtype), (1 - steps**2) / float(_WIDTH))
    return jnp.where(place == 0, 1, jnp.where(place == 1, u, steps)), slopes
