"""The direction along which a quantity is a curve, and the smooth steps that make up the curve."""

import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.field import Factor, joined
from cvjax._families.design import Design
from cvjax._families.lines import INDEX
from cvjax._families.responses import Responses
from cvjax._numerics.lapack import solve
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import namespace, repeat

# Smooth steps across the bulk of a standard variable, each overlapping its neighbours.
_CENTRES = np.linspace(-2.5, 2.5, 8)
_WIDTH = float(1.3 * (_CENTRES[1] - _CENTRES[0]))
SHAPES, _ITERATIONS = len(_CENTRES) + 2, 5


def single_index(design: Design, responses: Responses) -> Float[Array, "fits k d"]:
    """The direction a in `values = g(a . z)`, or else the nearest axis.

    A Gauss-Newton step (Ichimura, 1993) regresses `u + g'(u) (values - g(u)) / mean(g'(u)^2)` on z,
    with the mean in place of each row's own g'(u)^2, so that one factorisation serves all. The
    search starts from the linear predictor and from the draws' longest axis.
    """
    if (linear := design.on_position) is None:
        return responses.axis.direction
    axis = responses.axis.direction[0]
    xp, count = namespace(axis), len(axis)
    z, weights = design.rows.position, design.weights.ravel()
    flat = z.reshape(len(z), -1)
    longest = repeat(3, lambda a: flat @ (a @ flat * weights) / len(z) ** 0.5, design.moves)
    starts = xp.concatenate(
        [axis, design.predictor(responses.values)[-1], xp.broadcast_to(longest, axis.shape)]
    )
    values = xp.tile(responses.values, (3, 1, 1))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One step. The state is the directions, their working responses and the past errors."""
        u = xp.tensordot(state[0], z, 1)
        u = u * safe_divide(1, safe_sqrt(design.mean(u**2)))[:, None, None]
        fitted, slope = _curve(design, u, values)
        response = (
            u + slope * (values - fitted) * safe_divide(1, design.mean(slope**2))[:, None, None]
        )
        moved = linear.as_given(
            xp.tensordot(response * linear.root, linear.gain, ((1, 2), (1, 2)))[None]
        )[0]
        errors = xp.concatenate([state[2][1:], design.mean((values - fitted) ** 2)[None]])
        return xp.concatenate([axis, moved[count:]]), response, errors

    errors = xp.zeros((_ITERATIONS, len(starts)), starts.dtype)
    _, working, errors = repeat(_ITERATIONS, step, (starts, values, errors))
    errors = xp.concatenate([errors[0, : 2 * count], errors[-1, count:]])
    working = xp.concatenate([values[: 2 * count], working[count:]])
    # The candidates are the axis, the linear predictor and the two searches. Each kind must halve
    # the error of the kind before, after generalised cross-validation has charged for d parameters.
    # A search saw every fold, so a search that only fits noise would bias the estimate.
    charge = 2 / (1 - len(z) / design.draws) ** 2
    charges = np.array([[1], [charge], [charge**2], [charge**2]], errors.dtype)
    errors = xp.nan_to_num(errors, nan=np.inf).reshape(4, count)
    best = xp.argmin(charges * errors + 1e-4 * (charges > 1), 0)
    found = design.predictor(working[best * count + np.arange(count)])
    return xp.where(best[:, None] == 0, axis, found)


def _curve(design: Design, u: Array, values: Array) -> tuple[Array, Array]:
    """The least-squares curve g through the values, and its slope."""
    xp, weights = namespace(u), design.weights.ravel()
    shapes, slopes = shapes_of(u[:, None])
    g, slope = (x.reshape(*x.shape[:2], -1) for x in (shapes, slopes[INDEX]))
    weighted = g * weights
    gram = weighted @ g.mT + 1e-5 * xp.eye(g.shape[1], dtype=u.dtype)
    # If u takes few values, float32 can round this ridge away, so Cholesky would fail.
    curve = solve(gram, weighted @ values.reshape(len(u), -1, 1)).mT
    return (curve @ g).reshape(u.shape), (curve @ slope).reshape(u.shape)


def shapes_of(u: Float[Array, "k 1 folds m"]) -> Factor:
    """The basis of the curve g, with its slopes: a constant, u and the smooth steps."""
    xp = namespace(u)
    steps, one = xp.tanh((u - _CENTRES.astype(u.dtype)[:, None, None]) / _WIDTH), xp.ones_like(u)
    return Factor(joined(one, u, steps), {INDEX: joined(0 * u, one, (1 - steps**2) / _WIDTH)})
