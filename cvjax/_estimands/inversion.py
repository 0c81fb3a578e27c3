"""From the controlled probability below a threshold to a reported probability or quantile."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.order import Sorted
from cvjax._error_bars.proportions import adjusted_variance
from cvjax._families.density import Scale
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace, special

# The prior variance of the quantile function's bend (see `_bend`). It allows for a skewness of 1,
# which is a bend of 1 / 3 (Cornish and Fisher).
_BEND_VARIANCE = 1 / 9
# The degrees of freedom of an error bar that rests on the few draws in a tail.
ROUGH_DOF = 6


class Tail(NamedTuple):
    """An estimate at each threshold. As an input, it is the change from the plain probability."""

    value: Float[Array, "k levels"]
    variance: Float[Array, "k levels"]
    dof: Float[Array, "k levels"]


def probability(change: Tail, below: Array, draws: Array, rare: Array, above: bool) -> Tail:
    xp = namespace(change)
    value = xp.clip(below + change.value, 0, 1)
    variance = xp.maximum(change.variance, rare * adjusted_variance(below, draws))
    return Tail(1 - value if above else value, variance, xp.where(rare, draws, change.dof))


def quantile(
    change: Tail,
    scale: Scale | None,
    order: Sorted,
    level: Float[Array, "k levels"],
    draws: Float[Array, "k levels"],
    rare: Bool[Array, "k levels"],
    atoms: Bool[Array, "k 1"],
    below: Float[Array, "k levels"],
) -> Tail:
    """Invert the controlled distribution function F, by a Newton step from the plain quantile.

    `below` is the plain probability below the plain quantile. It equals the level, unless that
    quantile is an atom.
    """
    xp, ndtri = namespace(change), special(change.value).ndtri
    start, error = order.quantile(level), xp.sqrt(change.variance)
    # The slope of the quantile function, over the window of Hall and Sheather (1988).
    z = ndtri(level)
    window = (1.96**2 / draws * 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1)) ** (1 / 3)
    window = xp.maximum(xp.minimum(window, xp.minimum(level, 1 - level) / 2), 2 / draws)
    low, high = xp.maximum(level - window, 0), xp.minimum(level + window, 1)
    sparsity = (order.quantile(high) - order.quantile(low)) / (high - low)
    doubt = (draws * (high - low)) ** -0.5
    if scale is not None:
        density = scale.density * xp.exp(scale.lean * change.value)
        sparsity = xp.where(scale.smooth, safe_divide(1, density), sparsity)
        doubt = xp.where(scale.smooth, scale.density_error, doubt)

    # The step is taken in the probit of F, which is nearly straight, and F(start) = level + change.
    reached = ndtri(xp.clip(level + change.value, level / 4, (3 + level) / 4))
    rate, distance = normal_density(reached) * sparsity, xp.where(rare, 0, z - reached)
    step, (bend, bend_variance) = rate * distance, _bend(scale, reached, rate)
    value = start + step * (1 + bend * distance / 2)
    variance = (error * sparsity) ** 2 + (doubt**2 + bend_variance * distance**2 / 4) * step**2

    # The plain quantile at the corrected level needs no density. It also checks the step, which
    # fails where the density has a gap or an edge.
    corrected = level - change.value
    # F is controlled only at the start. The mass from there to the root is a plain count of draws,
    # which adds its own variance.
    between = xp.where(atoms, below - corrected, change.value)
    margin = xp.sqrt(change.variance + xp.abs(between) / draws)
    lowest, middle, highest = (order.statistic(corrected + m * margin) for m in (-2, 0, 2))
    reach = 4 * margin + 3 / draws
    inside = (order.quantile(corrected - reach) <= value) & (
        value <= order.quantile(corrected + reach)
    )
    spread = xp.maximum(highest - middle, middle - lowest) / 2
    # Draws thin out towards a tail, and that must not be taken for a gap in the density.
    steepest = sparsity * xp.maximum(normal_density(reached) / normal_density(z), 1)
    gap = spread > 4 * steepest * (margin + 1 / draws)
    by_rank = (atoms | ~inside | gap) & ~rare
    value = xp.where(by_rank, xp.where(atoms, middle, order.quantile(corrected)), value)
    # A quantile at an atom may not move within two margins, and then jump, so look out to four.
    far = xp.maximum(*(abs(order.statistic(corrected + m * margin) - middle) for m in (-4, 4)))
    variance = xp.where(by_rank, xp.maximum(spread, atoms * far / 4) ** 2, variance)

    # In an exponential tail of scale b, the m-th draw from the end has the error 1.3 b / sqrt(m),
    # and a quantile that m < 1 draws should pass lies a further b log(1 / m) out.
    count, side = xp.minimum(level, 1 - level) * draws, xp.where(level < 0.5, 0, 1)
    ends = (order.quantile(xp.abs(side - xp.minimum(m / draws, 0.5))) for m in (2, 16))
    size = xp.abs(next(ends) - next(ends)) / xp.log(6)
    rough = size * (1.3 / xp.sqrt(xp.maximum(count, 1)) - xp.log(xp.minimum(count, 1)))
    variance = xp.where(rare, xp.maximum(variance, rough**2), variance)
    # Sorting never moves an estimate further from a truth that is in order.
    value = xp.take_along_axis(xp.sort(value, 1), xp.argsort(xp.argsort(level, 1), 1), 1)
    return Tail(value, variance, xp.where(rare, xp.minimum(change.dof, ROUGH_DOF), change.dof))


def _bend(scale: Scale | None, z: Array, rate: Array) -> tuple[Array | float, Array | float]:
    """Q'' / Q' for the quantile Q as a function of the probit z, and the variance of that.

    With p the density, the `rate` Q' is phi(z) / p(Q), and so Q'' / Q' = -z - Q' (log p)'.
    """
    if scale is None:
        return 0.0, _BEND_VARIANCE
    xp = namespace(scale)
    # `mapped` is the known bend of the map from the kinked controls' index to the quantity. The
    # index's own skewness adds the rest.
    mapped, measured = rate * scale.curvature, -z - rate * scale.slope
    noise = xp.where(xp.isfinite(scale.slope_error), rate * scale.slope_error, xp.inf)
    weight = xp.where(scale.smooth, _BEND_VARIANCE / (_BEND_VARIANCE + noise**2), 0)
    bend = xp.where(scale.smooth, mapped + weight * (measured - mapped), 0)
    return bend, (1 - weight) * _BEND_VARIANCE


def normal_density(z: Array) -> Array:
    return namespace(z).exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
