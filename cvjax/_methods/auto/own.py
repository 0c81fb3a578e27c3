"""Controls that each quantity has for itself. Below, u is a linear function of the draw."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._bases.terms import powers
from cvjax._methods.auto.fields import QUADRATIC_BENDS, Field, Hubs, Regressions
from cvjax._methods.auto.study import Features, Rows, Study
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.compile import compiled

# The controls along a coordinate go up to this degree. They come first among the `Moments`.
DEGREE = 4
# Besides those and one for each target, `Moments` has this many controls; and `Bent` has these.
FITTED, BENT = 4, 5 * QUADRATIC_BENDS


class Directions(eqx.Module):
    """For each quantity: its nearest coordinate, its best linear predictor and its best fields.

    Attributes:
        axis: The unit vector of that coordinate, or zero if it never moves.
        field: One for each target, which is the quantity and then other functions of it.
    """

    axis: Float[Array, "k d"]
    predictor: Float[Array, "fits k d"] | None
    field: Field | None


@compiled
def find_directions(
    study: Study, fits: Regressions | None, targets: Float[Array, "folds k targets m"]
) -> Directions:
    study, targets = jax.lax.stop_gradient((study, targets))
    z, weighted = study.rows.position, targets[:, :, 0] * study.weights[:, None]

    def explained(columns: Array) -> Array:
        centred = columns - study.mean(columns)[:, None]
        return safe_divide((weighted @ centred.mT).sum(0) ** 2, study.mean(centred**2))

    # The nearest coordinate is the one that explains most, by a line and a parabola.
    nearest = jnp.argmax(explained(z) + explained(z**2), 1)
    axis = jax.nn.one_hot(nearest, z.shape[1], dtype=z.dtype) * study.moves
    if fits is None:
        return Directions(axis, None, None)
    field = fits.field(jax.lax.collapse(targets, 1, 3))
    field = Field(*(part.reshape(len(part), *targets.shape[1:3], -1) for part in field))
    return Directions(axis, fits.predictor(targets[:, :, 0]), field)


class Moments(Features):
    """Polynomials in u times a field V. The control of P(u) V is P(u) c + P'(u) V . grad u.

    First u is the nearest coordinate and V its axis, which is exact if it is independent of the
    rest. Then u is the predictor and V the fitted field, whose control c is nearly the quantity. So
    u c is nearly its square, and so on: that is exact on a Gaussian.
    """

    directions: Directions
    # Past the polynomials in u come the stretch alone, and the field of the second target.
    affine = DEGREE + 1, DEGREE + 1 + FITTED, DEGREE + 2 + FITTED

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k q m"]:
        axis, predictor, field = (
            getattr(self.directions, n) for n in ("axis", "predictor", "field")
        )
        slope = axis.sum(1, keepdims=True)
        columns = _hermite(axis @ rows.position, axis @ rows.score, slope, DEGREE)
        if predictor is not None and field is not None:
            shifted, stretched = field.of(fit).controls(rows)
            along = _first(field.of(fit)).along(rows, predictor[fit])
            control = shifted + stretched
            columns += _hermite(predictor[fit] @ rows.position, control[:, 0], along, 3)
            columns += [stretched[:, 0], *control.swapaxes(0, 1)[1:]]
        return jnp.stack(jax.lax.optimization_barrier(columns), 1)


class Bent(Features):
    """The first two fields of each kind in `Moments`, and the stretch alone, bent by the hubs."""

    directions: Directions
    hubs: Hubs
    rough = True

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k q m"]:
        axis, predictor, field = (
            getattr(self.directions, n) for n in ("axis", "predictor", "field")
        )
        assert predictor is not None and field is not None
        field, z = _first(field.of(fit)), rows.position
        (shifted, stretched), (shift, stretch) = (
            field.controls(rows),
            field.at(rows, self.hubs.axes),
        )
        coordinate, u = axis @ z, predictor[fit] @ z
        own = jnp.broadcast_to((axis @ self.hubs.axes.T)[..., None], stretch.shape)
        controls = [
            *_hermite(coordinate, axis @ rows.score, axis.sum(1, keepdims=True), 1),
            *_hermite(u, shifted + stretched, field.along(rows, predictor[fit]), 1),
            stretched,
        ]
        whole = shift + stretch
        at_hubs = [own, own * coordinate[:, None], whole, whole * u[:, None], stretch]
        stacked = jax.lax.optimization_barrier((jnp.stack(controls, 1), jnp.stack(at_hubs, 1)))
        return jax.lax.collapse(self.hubs.bend(rows, stacked[0], stacked[1], QUADRATIC_BENDS), 1, 3)


def _first(field: Field) -> Field:
    return Field(field.shift[:, 0], field.stretch[:, 0])


def _hermite(u: Array, control: Array, along: Array, degree: int) -> list[Array]:
    """The controls of He_j(u) V / sqrt(j!) up to `degree`, from that of V and from V . grad u."""
    table = powers(u, degree, hermite=True)
    return [control] + [
        (table[j] * control + j * table[j - 1] * along) / math.sqrt(math.factorial(j))
        for j in range(1, degree + 1)
    ]
