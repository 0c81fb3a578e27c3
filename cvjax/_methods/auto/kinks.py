"""Controls for an indicator [u <= t]: fields with a kink at the threshold.

Stein's identity needs a field only to be continuous. The control of h(u) V is h c + h' V . grad u,
which jumps where h' does, and so can cancel the jump of the indicator. For a standard normal u with
P = Prob(u <= t), the solution of h'(u) - u h(u) = [u <= t] - P cancels all of it.

u is the quantity itself if its gradient is known and it is continuous. Otherwise it is the linear
index that tracks it best. Either way the controls have mean zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from cvjax._data.folds import Folds, in_blocks
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._methods.auto.fields import QUADRATIC_BENDS, Field, Hubs
from cvjax._methods.auto.study import Features, Rows
from cvjax._numerics.linalg import epsilon, safe_divide
from cvjax._runtime.compile import compiled
from cvjax._runtime.programs import Program

# The fields V are a fitted shift, a fitted stretch, and the index's own direction.
FIELDS = 3
KINKED, BENT = 5 * FIELDS, 2 * QUADRATIC_BENDS
# Nodes of the quadrature that tests continuity. They follow a logistic curve across ten of its
# widths to four digits.
_NODES = 24


class Index(NamedTuple):
    """For each quantity, the fields that its kinked controls use."""

    field: Field
    direction: Float[Array, "fits k d"]

    def controls(self, rows: Rows, fit: Array) -> Float[Array, "k fields m"]:
        return jnp.stack([*self.field.of(fit).controls(rows), self.direction[fit] @ rows.score], 1)


class Kinked(Features):
    """Five shapes h for each field. `rows.given` holds u, then V . grad u for each field."""

    index: Index
    threshold: Float[Array, " k"]
    affine = tuple(range(4, KINKED, 5))

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k q m"]:
        u, along = _unpack(rows)
        t = self.threshold[:, None]
        (h, slope), step, peak = _gaussian_answer(u, t), jnp.tanh((u - t) / 2), jnp.exp(-abs(u - t))
        rise = (1 - step**2) / 2
        shapes = jnp.stack([h, h * step, peak, step, jnp.ones_like(u)], 1)
        slopes = [slope, slope * step + h * rise, jnp.where(u <= t, peak, -peak), rise, 0 * u]
        parts = shapes, jnp.stack(slopes, 1), self.index.controls(rows, fit)
        shapes, slopes, controls = jax.lax.optimization_barrier(parts)
        both = shapes[:, None] * controls[:, :, None] + slopes[:, None] * along[:, :, None]
        return jax.lax.collapse(both, 1, 3)


class BentKinks(Features):
    """The Gaussian answer along the fitted field and along the direction, bent by the hubs."""

    index: Index
    threshold: Float[Array, " k"]
    hubs: Hubs
    rough = True

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k q m"]:
        u, along = _unpack(rows)
        h, slope = (x[:, None] for x in _gaussian_answer(u, self.threshold[:, None]))
        each = h * self.index.controls(rows, fit) + slope * along
        fitted = sum(self.index.field.of(fit).at(rows, self.hubs.axes), start=0 * h) * h
        own = (self.index.direction[fit] @ self.hubs.axes.T)[..., None] * h
        parts = jnp.stack([each[:, 0] + each[:, 1], each[:, 2]], 1), jnp.stack([fitted, own], 1)
        controls, at_hubs = jax.lax.optimization_barrier(parts)
        bent = self.hubs.bend(rows, controls, at_hubs, QUADRATIC_BENDS)
        return jax.lax.collapse(bent, 1, 3)


class Density(Features):
    """Columns whose means give the density p of u at the threshold. See `density`.

    Let h be M(-u) below t and -M(u) above, with M Mills's ratio, so that it falls by
    J = M(-t) + M(t) there. Stein's identity then says E[h c + h' V . grad u] = J p(t) E[V . grad u
    | t]. For a Gaussian, what is averaged on the left is constant. The last mean comes from a line
    that is fitted near t. A local average would be biased, since more draws lie on the inner side.
    """

    index: Index
    threshold: Float[Array, " k"]

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k 6 m"]:
        u, along = _unpack(rows)
        t, along = self.threshold[:, None], along[:, :2].sum(1)
        side = jnp.where(u <= t, -1, 1)
        h, slope = jax.jvp(lambda u: -side * _mills(side * u), (u,), (jnp.ones_like(u),))
        control = self.index.controls(rows, fit)[:, :2].sum(1)
        flux = (h * control + slope * along) / (_mills(-t) + _mills(t))
        # A Laplace kernel, whose mean is itself a rough estimate of the density.
        near = 2 * jnp.exp(-4 * jnp.abs(u - t))
        first = near * (u - t)
        return jnp.stack([flux, near, first, first * (u - t), near * along, first * along], 1)

    @staticmethod
    def density(means: Float[Array, "*k 6"]) -> tuple[Array, Array]:
        """Stein's estimate, and the kernel's."""
        flux, near, first, second, along, product = jnp.moveaxis(means, -1, 0)
        intercept = safe_divide(second * along - first * product, second * near - first**2)
        return safe_divide(flux, intercept), near


@compiled
def linear_index(
    sample: Sample, folds: Folds, whitening: Whitening, direction: Float[Array, "fits k d"]
) -> Float[Array, "n k"]:
    z = whitening.position(sample.shifted)
    return _by_fold(lambda fit, z: z @ direction[fit].T, z, folds)


@compiled
def along_fields(
    sample: Sample,
    folds: Folds,
    whitening: Whitening,
    index: Index,
    u: Float[Array, "n k"],
    exact: tuple[Program, Int[Array, " k"], Bool[Array, " k"]] | None,
) -> Float[Array, "n columns"]:
    """What `Kinked` is given. `exact` has the function, its entries, and where u is that entry."""

    def at(fit: Array, draws: Array) -> Array:
        z, direction = whitening.position(draws), index.direction[fit]
        gradient = jnp.broadcast_to(direction, (len(z), *direction.shape))
        if exact is not None:
            function, entries, used = exact
            jacobian = jax.jacrev(lambda x: function(x)[0][entries] / sample.scale[entries])
            found = jax.vmap(jacobian)(draws + sample.origin) * whitening.spread
            gradient = jnp.where(used[:, None], found, gradient)
        shift, stretch = index.field.of(fit)
        fields = shift, stretch * z[:, None], direction
        return jnp.stack([(gradient * field).sum(-1) for field in fields], -1)

    def in_fold(fit: Array, draws: Array) -> Array:
        widest = max(draws.shape[1], 1 if exact is None else exact[0].widest)
        return in_blocks(lambda x: at(fit, x), draws, max(2**20 // (widest * u.shape[1]), 1))

    along = _by_fold(in_fold, sample.shifted, folds)
    return jnp.concatenate([u[..., None], along], -1).reshape(len(u), -1)


@compiled
def is_continuous(sample: Sample, function: Program) -> Bool[Array, " k"]:
    """Whether each integrand's change between pairs of draws is the integral of its gradient.

    Autodiff does not see a jump, so a control built on it would not have mean zero. Any jump that
    parts some draws from the rest is crossed here, as is a gradient that was stopped or replaced.
    """
    half, dtype = sample.size // 2, sample.weights.dtype
    nodes, weights = (x.astype(dtype) / 2 for x in np.polynomial.legendre.leggauss(_NODES))

    def integral(start: Array, end: Array) -> Array:
        def slope(node: Array) -> Array:
            point = (start + end) / 2 + node * (end - start)
            return jax.jvp(function, (point,), (end - start,))[1][0]

        return jnp.asarray(weights) @ jax.vmap(slope)(jnp.asarray(nodes))

    ends = sample.draws[: sample.size - half], sample.draws[half:]
    rows = max(2**20 // (_NODES * function.widest), 1)
    found = in_blocks(lambda ends: jax.vmap(integral)(*ends), ends, rows) / sample.scale
    change = sample.values[half:] - sample.values[: sample.size - half]
    rounding = 8 * epsilon(change) * jnp.abs(sample.centre) / sample.scale
    tolerance = (3e-4 + jnp.minimum(rounding, 1e-3)) * jnp.maximum(1, jnp.abs(change))
    return (jnp.abs(found - change) <= tolerance).all(0)


def _by_fold(function: Callable[[Array, Array], Array], rows: Array, folds: Folds) -> Array:
    """`function(fit, rows of its fold)`, as one array with a row for each draw."""
    index, real = folds.index()
    stacked = jax.lax.map(lambda each: function(*each), (jnp.arange(folds.count), rows[index]))
    return jax.lax.collapse(stacked, 0, 2)[np.flatnonzero(real)]


def _unpack(rows: Rows) -> tuple[Float[Array, "k m"], Float[Array, "k fields m"]]:
    assert rows.given is not None
    given = rows.given.reshape(-1, 1 + FIELDS, rows.given.shape[1])
    return given[:, 0], given[:, 1:]


def _gaussian_answer(u: Array, t: Array) -> tuple[Array, Array]:
    """h and h', with h = (1 - P) M(-u) below t, and P M(u) above."""
    below = u <= t
    # Written with P = phi(t) M(-t), so that the two sides meet at t to the last digit.
    left, right = _mills(-t), _mills(t)
    sign = jnp.where(below, -1, 1)
    ratio, slope = jax.jvp(_mills, (sign * u,), (sign.astype(u.dtype),))
    factor = jnp.where(below, right, left) / (left + right)
    return factor * ratio, factor * slope


def _mills(a: Array) -> Array:
    """Prob(Z > a) / phi(a). Past 5 it goes on as a multiple of 1 / a, and below -8 it is level."""
    near = jnp.clip(a, -8, 5)
    exact = (np.pi / 2) ** 0.5 * erfc(near / 2**0.5) * jnp.exp(near**2 / 2)
    return exact * 5 / jnp.maximum(a, 5)
