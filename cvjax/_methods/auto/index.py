"""Each integrand's own controls: functions of the one direction that it varies along most."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.terms import powers
from cvjax._data.folds import by_rows, thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._methods.per_integrand import nearest_coordinates
from cvjax._numerics.lapack import solve_positive
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt

_DEGREE = 4
_STEPS = 8
# For each control: its field (0 for the direction, 1 for the spill), and its function of u, which
# is a Hermite polynomial up to `_DEGREE` and a step beyond.
_FIELD, _SHAPE = np.array(
    [(0, m) for m in range(_DEGREE + 1 + _STEPS)]
    + [(1, m) for m in (0, 1, *range(_DEGREE + 1, _DEGREE + 1 + _STEPS))],
    np.int32,
).T
_IS_STEP = _SHAPE > _DEGREE
SIZE = len(_SHAPE)
# The controls of each variant: polynomials, which can be exact, or ones that grow slowly.
VARIANTS = np.array([(_FIELD == 0) & ~_IS_STEP, _IS_STEP | (_SHAPE < 2)])
# Steps can imitate a constant wherever there are draws, so their coefficients are held back.
PENALTIES = 0.1 * _IS_STEP


class Indices(eqx.Module):
    """Stein controls of the fields `g(u) * direction` and `g(u) * spill`, with u = direction . z.

    `spill` is the covariance times `direction`. Its fields are the ones that can be exact on a
    Gaussian, and those along `direction` are on independent coordinates. A spill that has seen a
    draw would bias its control by dimension / draws, so there is one without each fold.

    Attributes:
        along: `direction` and then each spill, scaled so that the score along it has unit size.
    """

    frame: Whitening
    direction: Float[Array, "d k"]
    along: Float[Array, "d along k"]

    def __call__(self, rows: Sample, folds: Float[Array, "n fits"]) -> Float[Array, "n k q"]:
        """`folds` marks, for each row, which spill it takes."""
        u = self.frame.position(rows.shifted) @ self.direction
        drifts = jnp.tensordot(self.frame.score(rows.scores), self.along, 1)
        slopes = (self.along * self.direction[:, None]).sum(0)
        drift = jnp.stack([drifts[:, 0], (drifts[:, 1:] * folds[..., None]).sum(1)], -1)
        slope = jnp.stack([jnp.broadcast_to(slopes[0], u.shape), folds @ slopes[1:]], -1)
        degrees = np.arange(_DEGREE + 1)
        norms = np.sqrt([math.factorial(m) for m in degrees]).astype(u.dtype)
        hermite = jnp.moveaxis(powers(u, _DEGREE, hermite=True), 0, -1)
        steps, step_slopes = _steps(u)
        values = jnp.concatenate([hermite / norms, steps], -1)
        lower = hermite[..., degrees - 1] * (degrees / norms).astype(u.dtype)
        derivatives = jnp.concatenate([lower, step_slopes], -1)
        both = values[:, :, None] * drift[..., None] + derivatives[:, :, None] * slope[..., None]
        return both[:, :, _FIELD, _SHAPE]


class IndexControl(eqx.Module):
    indices: Indices
    coefficients: Float[Array, "k q"]

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        fits = self.indices.along.shape[1] - 1

        def at(rows: Sample) -> Array:
            last = jnp.zeros((rows.size, fits), rows.weights.dtype).at[:, -1].set(1)
            return (self.indices(rows, last) * self.coefficients).sum(-1)

        return by_rows(at, sample, self.coefficients.size)


def find_indices(rows: Sample, folds: Float[Array, "n fits"], frame: Whitening) -> Indices:
    """Take each integrand's nearest coordinate, or a better direction if a search finds one."""
    rows = jax.lax.stop_gradient(rows)
    z, weights = frame.position(rows.shifted), rows.weights
    direction = jax.nn.one_hot(nearest_coordinates(rows), rows.dimension, dtype=z.dtype)
    # A direction has as many parameters as dimensions, and is fitted to all the folds.
    if 1 < rows.dimension <= rows.size / 10:
        few = thin(rows, max(250, 10 * rows.dimension))
        direction = _search(frame.position(few.shifted), few.values.T, few.weights, direction)
    kept = (1 - folds)[..., None] * (weights[:, None] * (z @ direction.T))[:, None]
    along = jnp.concatenate([direction.T[:, None], jnp.tensordot(z.T, kept, 1)], 1)
    sizes = safe_sqrt(
        weights @ (frame.score(rows.scores) @ along[:, np.array([0, -1])].swapaxes(0, 1)) ** 2
    )
    return Indices(
        frame, direction.T, safe_divide(along, sizes[np.minimum(np.arange(along.shape[1]), 1)])
    )


def _steps(u: Array) -> tuple[Array, Array]:
    """Smooth steps across the bulk of a standard variable, and their derivatives."""
    width = 1.3 * 5 / (_STEPS - 1)
    values = jnp.tanh((u[..., None] - np.linspace(-2.5, 2.5, _STEPS).astype(u.dtype)) / width)
    return values, (1 - values**2) / width


def _search(z: Array, values: Float[Array, "k n"], weights: Array, nearest: Array) -> Array:
    """Fit `values = g(direction . z)` by Gauss-Newton steps, from a line and from the long axis."""
    covariance, size = (z.T * weights) @ z, z.shape[1]
    longest = jnp.linalg.matrix_power(covariance / size**0.5, 4).sum(0)

    def step(state: tuple[Array, Array, Array], y: Array, moves: Array) -> tuple[Array, ...]:
        direction, curve, _ = state
        u = z @ direction
        steps, slopes = _steps(u)
        tangent = (curve[0] + slopes @ curve[1:])[:, None] * z * moves
        design = jnp.concatenate([tangent, u[:, None], steps, jnp.ones_like(u)[:, None]], 1)
        gram, cross = (design.T * weights) @ design, (weights * y) @ design
        # Damping the direction also fixes its length, which the curve could absorb.
        damping = jnp.where(np.arange(len(gram)) < size, 1e-4, 1e-7) + 100 * epsilon(gram)
        gram += jnp.diag((damping * (1 + jnp.diagonal(gram))).astype(gram.dtype))
        solution = solve_positive(gram, cross[:, None])[:, 0]
        error = weights @ (y - design @ solution) ** 2
        return unit(direction + solution[:size]), solution[size:-1], error

    def unit(direction: Array) -> Array:
        return safe_divide(direction, safe_sqrt(direction @ covariance @ direction))

    def descend(start: Array, y: Array, moves: Array) -> tuple[Array, Array]:
        state = unit(start), jnp.zeros(1 + _STEPS, z.dtype), jnp.zeros((), z.dtype)
        direction, _, error = jax.lax.fori_loop(0, 6, lambda _, s: step(s, y, moves), state)
        return direction, error

    def best(y: Array, nearest: Array) -> Array:
        ridged = covariance + 1e-3 * jnp.eye(size, dtype=z.dtype)
        line = solve_positive(ridged, z.T @ (weights * y)[:, None])[:, 0]
        starts, moves = jnp.stack([nearest, line, longest]), jnp.array([0, 1, 1], z.dtype)
        directions, errors = jax.vmap(descend, (0, None, 0))(starts, y, moves)
        # A direction fitted to all folds must earn its place clearly.
        errors = jnp.nan_to_num(errors, nan=jnp.inf) * (1 + moves) + 1e-4 * moves
        return jnp.where(jnp.argmin(errors) == 0, nearest, directions[jnp.argmin(errors)])

    return jax.vmap(best)(values, nearest)
