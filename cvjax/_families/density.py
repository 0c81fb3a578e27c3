"""A quantity's density at a threshold, from Stein's identity.

Let h be M(-u) below t and -M(u) above, with M Mills's ratio, so that it falls by J = M(-t) + M(t)
there. For a field V with the control c, and p the density of u, the identity then says

    E[h c + h' V . grad u] = J p(t) E[V . grad u | u = t].

For a Gaussian, the term inside the left expectation is constant.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._bases.field import Factor, Field
from cvjax._data.order import Sorted, sort_columns
from cvjax._families.lines import INDEX
from cvjax._families.thresholds import mills
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace

# The density's slope comes from this far to each side, in sds: about the longest Newton step.
_SIDE = 0.2


class Scale(NamedTuple):
    """What the index u says about each threshold, in the units of the quantity.

    Attributes:
        smooth: Whether the quantity is a rising function of u, with no jump or flat stretch at the
            threshold.
        density: If so, the quantity's density there.
        lean: The density's relative error for each unit of error in the plain probability.
        density_error: The density's relative standard error, without the part that `lean` explains.
        slope: The slope of the log of the density.
        slope_error: The standard error of `slope`, which is infinite where the draws cannot tell.
        curvature: How fast the log of the quantity's slope in u grows with the quantity.
    """

    smooth: Bool[Array, "k levels"]
    density: Float[Array, "k levels"]
    lean: Float[Array, "k levels"]
    density_error: Float[Array, "k levels"]
    slope: Float[Array, "k levels"]
    slope_error: Float[Array, "k levels"]
    curvature: Float[Array, "k levels"]


class _SteinDensity(NamedTuple):
    """Two estimates of p(t): `value` from Stein's identity, and `rough` from a kernel.

    Attributes:
        errors: Each fold's contribution to the relative error of `value`.
        lean: As in `Scale`.
        error: The relative standard error of `value`, without the part that `lean` explains.
    """

    value: Array
    rough: Array
    errors: Array
    lean: Array
    error: Array


def scale_at(
    thresholds: Float[Array, "k levels"],
    values: Float[Array, "k folds m"],
    u: Float[Array, "k folds m"],
    fields: Field,
    weights: Float[Array, "folds m"],
) -> tuple[Float[Array, "k levels"], Scale]:
    """Each threshold as a value of u, and its `Scale`.

    The first two `fields` are the shift and the stretch, whose sum is the fitted field.
    """
    xp, values = namespace(u), values.reshape(len(u), -1)
    by_u, order = sort_columns(u.reshape(len(u), -1).T, weights.ravel())
    by_value, _ = sort_columns(values.T, weights.ravel())
    level, half = by_value.level(thresholds.astype(u.dtype)), (weights**2).sum() / 2
    # At an atom, the cut lies between its last draw and the next.
    atom = by_value.quantile(level - 2 * half) == thresholds
    cuts = by_u.quantile(level + half * atom)

    def mapped(offset: float) -> Array:
        return by_value.quantile(by_u.level(cuts + offset))

    # Over a thousandth and a tenth of a standard deviation, a smooth map has the same slope.
    near, wide = ((mapped(step) - mapped(-step)) / (2 * step) for step in (1e-3, 0.1))
    bend = safe_divide(mapped(0.1) - 2 * mapped(0.0) + mapped(-0.1), 0.1 * wide)
    curvature = safe_divide(bend, 0.1 * wide)
    paired = xp.take_along_axis(values, order, 1)
    mismatch = xp.where(xp.isfinite(by_u.values), abs(paired - by_value.values), 0)
    size = (by_value.quantile(0.95 + 0 * cuts) - by_value.quantile(0.05 + 0 * cuts)) / 3
    smooth = (mismatch.max(1, keepdims=True) <= 1e-3 * size) & (abs(near - wide) < 0.3 * wide)
    # A map that is flat on one side, as at an atom, bends by 2.
    smooth &= abs(bend) < 1.5

    field = Field(
        fields.control[:, :2].sum(1, keepdims=True),
        {INDEX: fields.flow[INDEX][:, :2].sum(1, keepdims=True)},
    )
    points = xp.concatenate([cuts - _SIDE, cuts, cuts + _SIDE], 1)
    found = stein_density(u[:, None], points[..., None, None], field, weights)
    density, rough, errors, lean, error = (xp.stack(xp.split(x, 3, 1)) for x in found)
    # The kernel estimate is biased but steady, so a density far from it is not to be trusted.
    trusted = (density > rough / 2) & (density < 2 * rough) & ((errors**2).sum(-1) < 0.2**2)
    logs, sides = xp.log(xp.where(trusted, density, 1)), 2 * _SIDE * near
    slope = safe_divide(logs[2] - logs[0], sides) - curvature
    slope_error = safe_divide(xp.sqrt(((errors[2] - errors[0]) ** 2).sum(-1)), sides)
    slope_error = xp.where(trusted.all(0), slope_error, xp.inf)
    density = safe_divide(density[1], near)
    below = (by_value.values[:, None] <= thresholds[..., None].astype(u.dtype)).sum(-1)
    cuts = _between_draws(cuts, by_u, below)
    return cuts, Scale(
        smooth & trusted[1], density, lean[1], error[1], slope, slope_error, curvature
    )


def _between_draws(cuts: Array, by_u: Sorted, below: Array) -> Array:
    """Move each cut so that, with u in float32, it has as many draws `below` as its threshold.

    A threshold is often a draw, as the median of an odd number is. If rounding put that draw on the
    wrong side of the kink, the control would miss its jump, and bias the probability by 1 / n.
    """
    xp, last = namespace(cuts), by_u.values.shape[1] - 1
    lower, upper = (
        xp.take_along_axis(by_u.values, xp.clip(place, 0, last), 1).astype(np.float32)
        for place in (below - 1, below)
    )
    inside = xp.minimum(cuts, xp.nextafter(upper, np.float32(-np.inf)))
    return xp.where(below > 0, xp.maximum(inside, lower), inside)


def stein_density(
    u: Array, t: Array, field: Field, weights: Float[Array, "folds m"]
) -> _SteinDensity:
    xp, along = namespace(u), field.flow[INDEX]
    ratio, slope = mills(xp.where(u <= t, -u, u))
    flux = field.controls_times(Factor(xp.where(u <= t, ratio, -ratio), {INDEX: -slope}))
    terms = flux * weights / (mills(-t)[0] + mills(t)[0])
    flux = terms.sum((-2, -1), keepdims=True)
    errors = safe_divide(terms, flux) - weights
    # The estimate's error is correlated with that of the share of draws below t, and so with the
    # Newton step that the density will scale. `lean` is the slope of that regression.
    below = (u <= t) * weights
    below = below - below.sum((-2, -1), keepdims=True) * weights
    lean = safe_divide((errors * below).sum((-2, -1)), (below**2).sum((-2, -1)))
    left = errors.sum(-1) - lean[..., None] * below.sum(-1)

    # The mean on the right comes from a line that is fitted near t, under a Laplace kernel. A local
    # average would be biased, since more draws lie on the inner side.
    kernel = 2 * xp.exp(-4 * abs(u - t)) * weights
    lever = kernel * (u - t)
    parts = kernel, lever, lever * (u - t), kernel * along, lever * along
    rough, first, second, mean, product = (x.sum((-2, -1)) for x in parts)
    intercept = safe_divide(second * mean - first * product, second * rough - first**2)
    density = safe_divide(flux[..., 0, 0], intercept)
    return _SteinDensity(density, rough, errors.sum(-1), lean, xp.sqrt((left**2).sum(-1)))
