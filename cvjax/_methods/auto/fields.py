"""Affine vector fields that are fitted to the draws, and the hubs that bend them.

A field V has the control c = div V + V . s, and the field g V has the control g c + V . grad g. So
a field that is already good can be bent by a function g, at the cost of a few products.

In a hierarchical model, most coordinates are nearly Gaussian given a few others, mostly log scales.
We call those hubs, and they are what g depends on.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._fits.downdates import Downdates
from cvjax._methods.auto.study import Features, Rows, Study
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.compile import compiled

# Hubs bend fields in groups of this many. With four, the products among them double, for no gain.
HUBS = 3
# The degree in each hub of each bending function: all of degree 1 and 2, and then the cubes.
_DEGREES = np.array(
    [
        np.bincount(term, minlength=HUBS)
        for degree in (1, 2)
        for term in itertools.combinations_with_replacement(range(HUBS), degree)
    ]
    + list(3 * np.eye(HUBS, dtype=int))
)
BENDS, QUADRATIC_BENDS = len(_DEGREES), len(_DEGREES) - HUBS
# A hub saturates at this many standard deviations, so that a draw in its tail has bounded leverage.
_SATURATION = 3.5
# The regressions are in float32, so this share of a variance is the most that rounding leaves.
_ROUNDING = 1e-9


class Hubs(eqx.Module):
    """A few coordinates h, each seen as `exp(power * h)`, standardised and then saturated.

    The power removes the skew (Box and Cox, 1964). It turns a log scale that is weakly identified
    back into a scale, in which a non-centred model is polynomial.

    Attributes:
        axes: A unit vector for each hub, or zero if there are too few coordinates.
    """

    axes: Float[Array, "h d"]
    power: Float[Array, "h 1"]
    mean: Float[Array, "h 1"]
    unit: Float[Array, "h 1"]

    def bend(
        self,
        rows: Rows,
        control: Float[Array, "*fields m"],
        at_hubs: Float[Array, "*fields h _"],
        count: int,
    ) -> Float[Array, "*fields count m"]:
        """The controls of g V for the first `count` functions g, from that of V and its hubs."""
        grown = _exponential(self.power, self.axes @ rows.position)
        t = jnp.tanh((grown - self.mean) * self.unit / _SATURATION)
        slope = (1 - t**2) * self.unit * self.power * grown
        t, degrees = _SATURATION * t, _DEGREES[:count].T
        powers = jnp.stack([jnp.ones_like(t), t, t**2, t**3], 1)
        factors = [powers[h, degrees[h]] for h in range(HUBS)]
        gradient = [
            (degrees[h, :, None].astype(t.dtype) * powers[h, np.maximum(degrees[h] - 1, 0)])
            * (slope[h] * factors[h - 1] * factors[h - 2])
            for h in range(HUBS)
        ]
        g, gradient = jax.lax.optimization_barrier((factors[0] * factors[1] * factors[2], gradient))
        along = sum(at_hubs[..., h, None, :] * gradient[h] for h in range(HUBS))
        return g * control[..., None, :] + along


class Field(NamedTuple):
    """The fields V(z) = shift + stretch * z, whose controls best explain some functions."""

    shift: Float[Array, "*fields d"]
    stretch: Float[Array, "*fields d"]

    def of(self, fit: Array) -> "Field":
        return Field(self.shift[fit], self.stretch[fit])

    def controls(self, rows: Rows) -> tuple[Array, Array]:
        """Those of the shift and of the stretch."""
        stretched = self.stretch @ (rows.position * rows.score)
        return self.shift @ rows.score, stretched + self.stretch.sum(-1, keepdims=True)

    def at(self, rows: Rows, axes: Float[Array, "h d"]) -> tuple[Array, Array]:
        """The shift and the stretch along each axis."""
        shift, stretch = (part @ axes.T for part in self)
        return shift[..., None], stretch[..., None] * (axes @ rows.position)

    def along(self, rows: Rows, direction: Float[Array, "*fields d"]) -> Array:
        """V . direction, with a direction for each field."""
        shift = (self.shift * direction).sum(-1, keepdims=True)
        return shift + (self.stretch * direction) @ rows.position


class Regressions(eqx.Module):
    """What finds a function's best linear predictor, and its best affine field."""

    on_position: Downdates
    on_controls: Downdates

    def predictor(self, values: Float[Array, "folds r m"]) -> Float[Array, "fits r d"]:
        return _constant(self.on_position.coefficients(values))

    def field(self, values: Float[Array, "folds r m"]) -> Field:
        both, d = _constant(self.on_controls.coefficients(values)), len(self.on_position.unit)
        return Field(both[..., :d], both[..., d:] if both.shape[-1] > d else 0 * both)


@compiled
def regressions(study: Study, stretches: bool) -> Regressions:
    """Without `stretches`, for want of draws, the fields are shifts alone."""
    (z, s, _), weights, moves = jax.lax.stop_gradient((study.rows, study.weights, study.moves))
    controls = jnp.concatenate([s, z * s + moves[:, None]], 1) if stretches else s
    return Regressions(*(Downdates(x, weights, jnp.float32) for x in (z, controls)))


class HubControls(Features):
    """Controls that stand in for the score of the hubs' marginal distribution.

    The field that best explains a hub, or its square, carries the other coordinates along with it.
    Its shift, its stretch and the hub's own axis are each bent by every function of the hubs.
    """

    hubs: Hubs
    field: Field

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "p m"]:
        field, axes = self.field.of(fit), self.hubs.axes
        controls = jnp.concatenate([axes @ rows.score, *field.controls(rows)])
        parts = (axes @ axes.T)[..., None], *field.at(rows, axes)
        at_hubs = [jnp.broadcast_to(x, (len(x), HUBS, controls.shape[1])) for x in parts]
        return jax.lax.collapse(
            self.hubs.bend(rows, controls, jnp.concatenate(at_hubs), BENDS), 0, 2
        )


HUB_CONTROLS = 5 * HUBS * BENDS


@compiled
def find_hubs(study: Study, regressions: Regressions) -> tuple[HubControls, HubControls]:
    """The coordinates whose scores are least linear in the draws, as a first and a second group."""
    study = jax.lax.stop_gradient(study)
    (z, s, _), linear = study.rows, regressions.on_position
    fitted = ((s * linear.root_weights) @ linear.gain.mT).sum(0) @ linear.design
    left = ((s * linear.root_weights - fitted) ** 2).sum((0, 2))
    share = safe_divide(left, study.mean(s**2))
    # Among scores that are linear, rounding must not choose.
    share = jnp.pad(jnp.where(share > _ROUNDING, share, 0) + study.moves, (0, 2 * HUBS))
    share, chosen = jax.lax.top_k(share, 2 * HUBS)
    axes = jax.nn.one_hot(chosen, z.shape[1], dtype=z.dtype) * (share > 0)[:, None]
    h = axes @ z

    # An even number of powers leaves out zero. Past 1, the exponential is ruled by a few draws.
    powers = jnp.linspace(-1, 1, 20, dtype=z.dtype)
    grown = jax.lax.collapse(_exponential(powers[:, None], h[:, :, None]), 1, 3)
    mean = study.mean(grown)[:, None]
    unit = safe_divide(1, safe_sqrt(study.mean((grown - mean) ** 2)))[:, None]
    skew = jnp.abs(study.mean(((grown - mean) * unit) ** 3)).reshape(2 * HUBS, -1)
    best = jnp.argmin(skew, 1)
    place = best + len(powers) * jnp.arange(2 * HUBS)
    hubs = Hubs(axes, powers[best, None], mean[place], unit[place])
    field = regressions.field(jnp.concatenate([h, h**2], 1))

    def group(own: np.ndarray) -> HubControls:
        moments = Field(*(part[:, np.r_[own, own + 2 * HUBS]] for part in field))
        return HubControls(jax.tree.map(lambda x: x[own], hubs), moments)

    return group(np.arange(HUBS)), group(HUBS + np.arange(HUBS))


def _exponential(power: Array, h: Array) -> Array:
    # The bound keeps float32 finite. It lies far past the point at which a hub saturates.
    return jnp.exp(jnp.minimum(power * h, 20))


def _constant(coefficients: Array) -> Array:
    """A regression that failed gives a field of zero."""
    return jnp.nan_to_num(jax.lax.stop_gradient(coefficients), posinf=0, neginf=0)
