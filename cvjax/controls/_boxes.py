"""Tensor bases that have mean zero under the uniform distribution on a box."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from cvjax._bases.terms import Term, products
from cvjax._inputs.layout import as_arrays
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn
from cvjax._runtime.limits import require_integer, require_memory


def legendre(
    draws: ArrayLike,
    degree: int,
    cap: int | None = None,
    *,
    low: ArrayLike = 0,
    high: ArrayLike = 1,
    interactions: int | None = None,
) -> Float[Array, "... p"]:
    """Controls for uniform draws on a box: products of Legendre polynomials (Leluc et al., 2021).

    Args:
        draws: Shaped (..., d), or (n,) in one dimension.
        degree: The highest total degree. The columns rise in total degree from 1.
        cap: The highest degree in any one coordinate.
        low, high: The corners of the box, as numbers or one for each coordinate.
        interactions: The most coordinates in one product.

    Returns:
        The controls at each draw, along a last axis.

    Example:
        ```python
        x = np.random.default_rng(0).uniform(size=(200, 2))
        cvjax.estimate(np.exp(x), x, method=cvjax.Controls(cvjax.controls.legendre(x, 4)))
        ```
    """
    return _tensor_basis(_legendre_table, draws, degree, cap, low, high, interactions)


def fourier(
    draws: ArrayLike,
    degree: int,
    cap: int | None = None,
    *,
    low: ArrayLike = 0,
    high: ArrayLike = 1,
    interactions: int | None = None,
) -> Float[Array, "... p"]:
    """Controls for uniform draws on a box, from sines and cosines, for periodic integrands.

    The arguments are those of `legendre`. On [0, 1], the function of degree `j` is
    `sqrt(2) cos((j + 1) pi x)` for odd `j`, and `sqrt(2) sin(j pi x)` for even `j`.

    Returns:
        The controls at each draw, along a last axis.

    Example:
        ```python
        cvjax.controls.fourier(np.random.default_rng(0).uniform(size=(200, 2)), 4)
        ```
    """
    return _tensor_basis(_fourier_table, draws, degree, cap, low, high, interactions)


def _legendre_table(u: Array, cap: int) -> list[Array]:
    table = [jnp.ones_like(u), 2 * u - 1]
    for m in range(1, cap):
        table.append(((2 * m + 1) * table[1] * table[m] - m * table[m - 1]) / (m + 1))
    return table


def _fourier_table(u: Array, cap: int) -> list[Array]:
    waves = (
        jnp.cos((j + 1) * jnp.pi * u) if j % 2 else jnp.sin(j * jnp.pi * u)
        for j in range(1, cap + 1)
    )
    return [jnp.ones_like(u), *(2**0.5 * wave for wave in waves)]


def _tensor_basis(
    table: Callable[[Array, int], list[Array]],
    draws: ArrayLike,
    degree: int,
    cap: int | None,
    low: Any,
    high: Any,
    interactions: int | None,
) -> Array:
    degree = require_integer("degree", degree, 1)
    cap = degree if cap is None else min(degree, require_integer("cap", cap, 1))
    points, low, high = as_arrays(draws, "draws"), as_arrays(low, "low"), as_arrays(high, "high")
    points = points.reshape(-1, 1) if points.ndim < 2 else points
    rows, dimension = points.size // points.shape[-1], points.shape[-1]
    if {np.shape(low), np.shape(high)} - {(), (dimension,)}:
        raise ValueError(f"`low` and `high` must be numbers, or have {dimension} entries.")
    most = dimension if interactions is None else require_integer("interactions", interactions, 1)
    size = _count(dimension, degree, cap, most)
    require_memory(2 * rows * size, f"A basis of {size:,} controls", "Lower `degree` or `cap`.")

    outside = ~((low <= points) & (points <= high)).reshape(rows, dimension).all(1)
    box = (low < high) & (abs(high - low) < np.inf)
    alarms = [
        Alarm(~jnp.all(box), "`low` must be below `high`, and both finite."),
        Alarm(
            jnp.any(outside),
            "`draws` is outside the box from `low` to `high`, first at row {row}.",
            facts={"row": jnp.argmax(outside)},
        ),
    ]
    raise_or_warn(alarms)
    unit = jnp.asarray((points - low) / (high - low)).reshape(rows, dimension)
    return nan_if_failed(alarms, _columns(table, unit, degree, cap, most)).reshape(
        *points.shape[:-1], size
    )


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 4))
def _columns(
    table: Callable[..., list[Array]], unit: Array, degree: int, cap: int, most: int
) -> Array:
    return products(jnp.stack(table(unit.T, cap)), _terms(unit.shape[1], degree, cap, most)).T


def _terms(dimension: int, degree: int, cap: int, most: int) -> list[Term]:
    terms: list[Term] = []
    layer: list[Term] = [()]
    for _ in range(degree):
        layer = [
            (*term, j)
            for term in layer
            for j in range(term[-1] if term else 0, dimension)
            if term.count(j) < cap and len({*term, j}) <= most
        ]
        terms += layer
    return terms


def _count(dimension: int, degree: int, cap: int, most: int) -> int:
    """The number of terms, without listing them."""
    count, ways = 0, [1] + [0] * degree
    for used in range(1, min(most, dimension, degree) + 1):
        ways = [sum(ways[max(0, total - cap) : total]) for total in range(degree + 1)]
        count += math.comb(dimension, used) * sum(ways)
    return count
