"""A vector field that follows the gradient of the integrand itself."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._methods.neural.operators import Perceptron
from cvjax._numerics.lapack import solve_positive

# The preconditioner has d^2 entries and starts near its best, so it learns this much more slowly.
_SLOW = 0.1


class Guided(eqx.Module):
    """The field `m(z, f) P grad f(z, context)`, for a perceptron m and a matrix P.

    For a Gaussian and a linear f, the exact field is minus the covariance times the gradient. P
    starts as the inverse of the scores' covariance. For a Gaussian that equals the draws'
    covariance, and for other targets it is small in the stiff directions. The perceptron never sees
    the context, so what it learns holds for any context.
    """

    multiple: Perceptron
    change: Float[Array, "d d"]
    preconditioner: Float[Array, "d d"]
    frame: Whitening
    centre: Float[Array, ""]
    units: Float[Array, " 2"]
    integrand: Callable[[Array, Array], Array]

    def __init__(
        self,
        integrand: Callable[[Array, Array], Array],
        sample: Sample,
        frame: Whitening,
        unit: Array,
        width: int,
        key: PRNGKeyArray,
    ) -> None:
        scores, weights, d = frame.score(sample.scores), sample.weights, sample.dimension
        identity = jnp.eye(d, dtype=weights.dtype)
        # The ridge is for few draws. In whitened coordinates, no true eigenvalue is below 1.
        information = (scores.T * weights) @ scores + (1e-3 + d * (weights @ weights)) * identity
        self.preconditioner, self.change = solve_positive(information, identity), 0 * identity
        self.multiple = Perceptron(d + 1, 1, width, weights.dtype, key)
        self.frame = eqx.tree_at(lambda f: f.mean, frame, frame.mean + sample.origin)
        self.centre, self.integrand = sample.centre.mean(), integrand
        self.units = jnp.stack([unit, jnp.hypot(unit, sample.centre.std())])

    def __call__(self, position: Float[Array, " d"], context: Array) -> Float[Array, " d"]:
        fixed = self.preconditioner, self.frame, self.centre, self.units
        preconditioner, frame, centre, (unit, size) = jax.lax.stop_gradient(fixed)
        value, gradient = jax.value_and_grad(
            lambda z: jnp.asarray(self.integrand(frame.draw(z), context), z.dtype).reshape(())
        )(position)
        inputs = jnp.append(position, (value - centre) / size * len(position) ** 0.5)
        return self.multiple(inputs) * ((preconditioner + _SLOW * self.change) @ gradient) / unit
