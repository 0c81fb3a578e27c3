"""Affine coordinates in which the draws have mean zero and unit spread."""

from jaxtyping import Array, Float

from cvjax._numerics.lapack import eigh, invert_lower, qr
from cvjax._numerics.linalg import epsilon, jittered_cholesky, location_and_scale, safe_divide
from cvjax._runtime.arrays import namespace, record, repeat


@record
class Whitening:
    """The coordinates `z = forward @ ((x - mean) / spread)`.

    A coordinate that never moves has spread zero, and its draws and scores map to zero. Stein's
    identity still holds for the other coordinates, conditional on its value.

    Attributes:
        forward: None for the identity, which leaves each coordinate to itself.
        backward: The inverse of `forward`.
    """

    mean: Float[Array, " d"]
    spread: Float[Array, " d"]
    forward: Float[Array, "d d"] | None = None
    backward: Float[Array, "d d"] | None = None

    def position(self, draws: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        standard = (draws - self.mean) * safe_divide(1, self.spread)
        return standard if self.forward is None else standard @ self.forward.T

    def draw(self, position: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """The inverse of `position`."""
        standard = position if self.backward is None else position @ self.backward.T
        return self.mean + self.spread * standard

    def score(self, scores: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        """The gradient of the log-density with respect to `z`."""
        standard = scores * self.spread
        return standard if self.backward is None else standard @ self.backward

    def stretched(self, scale: Array | float) -> "Whitening":
        """The frame whose coordinates are this frame's, divided by `scale`."""
        return Whitening(self.mean, self.spread * scale, self.forward, self.backward)


def standardise(draws: Float[Array, "n d"], weights: Float[Array, " n"]) -> Whitening:
    return Whitening(*location_and_scale(draws, weights))


def covariance(frame: Whitening, draws: Array, weights: Array) -> Float[Array, "d d"]:
    """The second moments in `frame`, with 1 for a coordinate that never moves."""
    xp = namespace(draws)
    standard = frame.position(draws)
    matrix = (standard.T * weights) @ standard
    return xp.where(xp.eye(len(matrix), dtype=bool) & (matrix == 0), 1, matrix)


def decorrelate(draws: Float[Array, "n d"], weights: Float[Array, " n"]) -> Whitening:
    """Whiten by a Cholesky factor. With few draws for the dimension, correlations are shrunk."""
    xp, frame = namespace(draws), standardise(draws, weights)
    matrix = covariance(frame, draws, weights)
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    shrinkage = xp.minimum(2 * len(matrix) * (weights @ weights), 1) ** 2
    shrunk = matrix * xp.where(identity > 0, 1, 1 - shrinkage)
    factor, _ = jittered_cholesky(shrunk, 100 * epsilon(matrix))
    return Whitening(frame.mean, frame.spread, invert_lower(factor), factor)


def gaussian_root(
    hessian: Float[Array, "d d"], centred: Float[Array, "n d"], weights: Float[Array, " n"]
) -> Float[Array, "d d"]:
    """R, where C = R R' is the covariance of a Gaussian with about this Hessian of log p.

    An estimate of a Hessian may curve the wrong way. By the Cramer-Rao bound, C is at most the
    draws' variance along each axis. That variance is noisy, so C is capped at twice it.
    """
    curvature, axes = eigh(-(hessian + hessian.T) / 2)
    least = safe_divide(0.5, weights @ (centred @ axes) ** 2)
    return axes * safe_divide(1, namespace(axes).maximum(curvature, least)) ** 0.5


def principal_axes(
    frame: Whitening, draws: Float[Array, "n d"], weights: Float[Array, " n"]
) -> Whitening:
    """Whiten along the principal axes of the covariance, even if the spreads are far apart.

    An eigensolver would lose the narrow axes to rounding. A Cholesky factor, widest coordinate
    first, keeps them, and QR steps then turn its columns towards the axes. Exact axes are not
    needed: any frame gives the same span of controls, and a near one conditions it well.
    """
    xp = namespace(draws)
    order = xp.argsort(-frame.spread, stable=True)
    matrix = covariance(frame, draws, weights)[order][:, order]
    factor, _ = jittered_cholesky(matrix, 100 * epsilon(matrix))
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    relative = safe_divide(frame.spread, frame.spread.max())[order]

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rotation, lower = state
        step, upper = qr(qr(lower)[1].T)
        return rotation @ step, upper.T

    rotation, _ = repeat(3, turn, (identity, relative[:, None] * factor))
    forward = rotation.T @ invert_lower(factor)
    undo = xp.argsort(order)
    return Whitening(frame.mean, frame.spread, forward[:, undo], (factor @ rotation)[undo])
