"""How the default network is trained: by L-BFGS, on the few directions that matter.

Its first layer is written as B A, and its last as (A' + V) C, with a row of A for each direction.
A squared penalty on such factors is a penalty on the nuclear norm of their product (Srebro et al.,
2005), so directions that do not help shrink away. The penalty falls in stages, and held-out draws
say when to stop. The factors are then multiplied out, which leaves a plain perceptron.

The control is linear in the polynomial's coefficients, so they are solved exactly at every step:
variable projection (Golub and Pereyra, 1973).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.polynomial import polynomial_basis
from cvjax._bases.regression import gram
from cvjax._data.folds import in_blocks, thin_with
from cvjax._data.sample import Sample
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.operators import NetworkInputs, exact, rows_at_once
from cvjax._methods.neural.trainer import NeuralTrainer
from cvjax._methods.trainer import TrainingOptions, TrainingSet, lbfgs, lbfgs_update
from cvjax._numerics.lapack import eigh, solve_lower
from cvjax._numerics.linalg import epsilon, jittered_cholesky, safe_divide, safe_sqrt

# A step reads all of these rows, so it counts as this many of the steps that a user allows.
_MOST_ROWS, _STEP_COST = 6144, 4
# The penalty, times the number of draws, falls in stages from the first value to the last. With a
# larger first penalty, every weight can fall to zero, where training is stuck.
_STAGES, _FIRST_PENALTY, _LAST_PENALTY = 10, 1.0, 1e-3


class Factors(NamedTuple):
    """A, B, V and C, and the other weights of the perceptron."""

    directions: Float[Array, "r d"]
    first: Float[Array, "width r"]
    tilt: Float[Array, "k d r"]
    last: Float[Array, "k r width"]
    middle: Float[Array, "width width"]
    biases: Float[Array, "2 width"]


class Subspace(NeuralTrainer):
    """The parameters are the `Factors`, flattened.

    Attributes:
        polynomials: An orthonormal basis for the polynomial's controls at the `rows`.
        targets: The integrands' residuals on `polynomials`.
        stretch: The map from the whitened draws to the coordinates in which A is penalised.
        squeeze: Its inverse.
        directions: The starting value of A.
    """

    rows: TrainingSet
    weights: Float[Array, " n"]
    inputs: NetworkInputs
    polynomials: Float[Array, "q n"]
    targets: Float[Array, "n k"]
    stretch: Float[Array, "d d"]
    squeeze: Float[Array, "d d"]
    directions: Float[Array, "r d"]

    def __init__(
        self,
        schedule: TrainingOptions,
        start: NeuralControl,
        sample: Sample,
        penalty: Any,
        integrands: Float[Array, "n k"],
    ) -> None:
        self.start, self.sample, self.penalty, self.schedule = start, sample, penalty, schedule
        self.rows = schedule.split(sample).thinned(_MOST_ROWS)
        rows, weights = self.rows.sample, self.rows.fitting.weights
        self.weights = weights
        self.inputs = z, s, _ = start.rows(rows, None)
        order = getattr(start.polynomial.basis, "order")  # noqa: B009
        self.polynomials = _orthonormal(polynomial_basis(rows, order, None)(rows), weights)
        self.targets = self._projected((rows.raw_values - start.centre) / start.unit)
        self.stretch, self.squeeze = _local_frame(s, weights)
        values = thin_with(sample, integrands, _MOST_ROWS)[1]
        directions = _directions(z @ self.stretch, s @ self.squeeze, values, weights)
        self.directions = directions[: start.trial.mlp.width_size]

    @property
    def steps(self) -> int:
        return -(-self.schedule.steps // _STEP_COST)

    def initial(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        parameters = ravel_pytree(self._first_factors(key))[0]
        return parameters, lbfgs().init(parameters)

    def update(
        self, index: Array, key: PRNGKeyArray, parameters: Any, state: Any
    ) -> tuple[Any, Any, Array]:
        stage, earlier = (
            jnp.minimum(i * _STAGES // self.steps, _STAGES - 1) for i in (index, index - 1)
        )
        fall = (_LAST_PENALTY / _FIRST_PENALTY) ** (stage / (_STAGES - 1))
        penalty = (_FIRST_PENALTY * fall * (self.weights @ self.weights)).astype(parameters.dtype)

        def loss(parameters: Array) -> Array:
            # |f - c|^2 + penalty |c|^2 has the minimum of |f / (1 + penalty) - c|^2.
            errors = self.targets / (1 + self.penalty) - self._projected(self._network(parameters))
            squares = sum((factor**2).sum() for factor in self._factors(parameters)[:-1])
            return jnp.log((self.weights @ errors**2).mean() + penalty * squares / errors.shape[1])

        # A new penalty is a new loss, so L-BFGS must forget its past steps.
        state = jax.lax.cond(stage > earlier, lbfgs().init, lambda _: state, parameters)
        return lbfgs_update(loss, parameters, state)

    def predict(self, parameters: Any) -> tuple[TrainingSet, Array, Array]:
        return self.rows, self.targets, self._projected(self._network(parameters))

    def control(self, parameters: Any, gate: Array) -> NeuralControl:
        factors = self._factors(parameters)
        first = factors.first @ factors.directions @ self.stretch
        last = self.squeeze @ (factors.directions.T + factors.tilt) @ factors.last

        def where(control: NeuralControl) -> list[Array]:
            layers = control.trial.mlp.layers
            return [
                *(layer.weight for layer in layers),
                layers[0].bias,
                layers[1].bias,
                control.gate,
            ]

        weights = [first, factors.middle, jax.lax.collapse(last, 0, 2), *factors.biases, gate]
        return eqx.tree_at(where, self.start, weights)

    def _first_factors(self, key: PRNGKeyArray) -> Factors:
        y, width = self.inputs.position @ self.stretch, self.start.trial.mlp.width_size
        return _initial(self.directions, y, width, self.sample.integrands, key)

    def _factors(self, parameters: Array) -> Factors:
        shapes = jax.eval_shape(lambda: self._first_factors(jax.random.key(0)))
        return ravel_pytree(optax.tree.zeros_like(shapes))[1](parameters)

    def _network(self, parameters: Array) -> Float[Array, "n k"]:
        trial = self.start.embedded(self.control(parameters, self.gate).trial)
        most = rows_at_once(trial, self.rows.sample.dimension, self.rows.sample.integrands)
        return in_blocks(lambda rows: exact(trial, 1, NetworkInputs(*rows)), self.inputs, most)

    def _projected(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """The residuals of the `values` on the `polynomials`.

        The errors are orthogonal to the polynomials, so the projection adds no gradient.
        """
        coefficients = self.polynomials @ (self.weights[:, None] * values)
        return values - jax.lax.stop_gradient(coefficients.T @ self.polynomials).T


def _orthonormal(columns: Float[Array, "p n"], weights: Array) -> Float[Array, "q n"]:
    """A basis for a constant and the columns."""
    columns = jnp.concatenate([jnp.ones_like(weights)[None], columns])
    columns *= safe_divide(1, safe_sqrt(columns**2 @ weights))[:, None]
    ridge = len(columns) ** 0.5 * epsilon(columns)
    factor, _ = jittered_cholesky(gram(columns * jnp.sqrt(weights)), ridge)
    return solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype)) @ columns


def _local_frame(scores: Float[Array, "n d"], weights: Array) -> tuple[Array, Array]:
    """F^(1/4) and its inverse, with F the covariance of the scores.

    Whitening squeezes separate modes, or a thin curved ridge, into features that are too sharp for
    small weights. F is the mean curvature of -log p, and F^(1/2) would make that curvature 1. This
    map goes half as far.
    """
    values, vectors = eigh((scores.T * weights) @ scores)
    root = jnp.maximum(values, 1) ** 0.25
    return (vectors * root) @ vectors.T, (vectors / root) @ vectors.T


def _directions(y: Array, scores: Array, values: Array, weights: Array) -> Float[Array, "d d"]:
    """Directions as rows, with the most important first. A row's length shows its importance.

    They join the active subspace of each integrand's quadratic part (Constantine, 2015) with the
    directions in which the score is least linear.
    """
    basis = _orthonormal(y.T, weights)

    def curved(columns: Array) -> Array:
        return columns - basis.T @ (basis @ (weights[:, None] * columns))

    def at_most_one(matrix: Array, least: float) -> Array:
        return safe_divide(matrix, jnp.sqrt((matrix**2).sum()) + least)

    # By Stein's identity E[grad f] = -E[f s], and for a Gaussian E[hessian f] = E[f s s'] likewise.
    slopes = (scores.T * weights) @ (values - weights @ values)
    hessians = jax.lax.map(lambda left: (y.T * (weights * left)) @ y, curved(values).T)
    active = slopes @ slopes.T + (hessians @ hessians).sum(0)
    bent = (curved(scores).T * weights) @ curved(scores)
    sizes, vectors = eigh(at_most_one(active, 0) + at_most_one(bent, 0.1))
    return (vectors * jnp.sqrt(jnp.maximum(safe_divide(sizes, sizes[-1]), 1e-4))).T[::-1]


def _initial(
    directions: Float[Array, "r d"], y: Array, width: int, integrands: int, key: PRNGKeyArray
) -> Factors:
    """Starting factors that give a control of zero, so that an early stop can do no harm.

    Each unit of the first layer bends at a random draw.
    """
    (rank, dimension), dtype = directions.shape, directions.dtype
    keys = jax.random.split(key, 4)
    first = jax.random.normal(keys[0], (width, rank), dtype) / jnp.sqrt((directions**2).sum())
    middle = jax.random.normal(keys[1], (width, width), dtype) / width**0.5
    picks = jax.nn.one_hot(jax.random.randint(keys[2], (width,), 0, len(y)), len(y), dtype=dtype)
    bends = -(first @ directions * (picks @ y)).sum(1)
    biases = jnp.stack([bends, 0.1 * jax.random.normal(keys[3], (width,), dtype)])
    tilt = jnp.zeros((integrands, dimension, rank), dtype)
    last = jnp.zeros((integrands, rank, width), dtype)
    return Factors(directions, first, tilt, last, middle, biases)
