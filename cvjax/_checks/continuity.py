"""Whether a quantity is the integral of its gradient.

Autodiff does not see a jump, so a control that is built on such a quantity would not have mean
zero.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool

from cvjax._data.sample import Sample
from cvjax._numerics.linalg import epsilon
from cvjax._runtime.arrays import namespace, repeat

# Nodes of the quadrature. They follow a logistic curve across ten of its widths to four digits.
_NODES = 24


def is_continuous(sample: Sample, slopes: Callable[[Array, Array], Array]) -> Bool[Array, " k"]:
    """Whether each integrand's change between draws equals the integral of its gradient.

    `slopes(points, steps)` gives each integrand's derivative along each step. Every draw is paired
    with another, so some pair crosses any jump that separates the draws, or any stopped or replaced
    gradient.
    """
    xp, half, dtype = namespace(sample), sample.size // 2, sample.weights.dtype
    nodes, weights = (xp.asarray(x / 2, dtype) for x in np.polynomial.legendre.leggauss(_NODES))
    start, end = sample.draws[: sample.size - half], sample.draws[half:]
    middle, step = (start + end) / 2, end - start

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        node, total = state
        return node + 1, total + weights[node] * slopes(middle + nodes[node] * step, step)

    change = sample.values[half:] - sample.values[: sample.size - half]
    integral = repeat(_NODES, add, (xp.asarray(0), xp.zeros_like(change)))[1] / sample.scale
    rounding = 8 * epsilon(change) * abs(sample.centre) / sample.scale
    tolerance = (3e-4 + xp.minimum(rounding, 1e-3)) * xp.maximum(1, abs(change))
    return (abs(integral - change) <= tolerance).all(0)
