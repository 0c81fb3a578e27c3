"""How heavy a tail is: the shape k of a generalised Pareto distribution that is fitted to it.

Moments of order 1 / k and above do not exist. So above 0.5 there is no variance, and above 1 no
mean. A sum of a few draws has the tail of one, so the fit can use sums over batches.
"""

import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._numerics.linalg import safe_divide, softmax
from cvjax._runtime.arrays import by_columns, cond, namespace

# The size of the grid of Zhang and Stephens (2009) for a tail of 96 terms, as in 1,024 batches.
_GRID = 30


def tail_index(terms: Float[Array, "terms k"], count: Float[Array, ""]) -> Float[Array, " k"]:
    """The estimate of Zhang and Stephens (2009) for the longer tail of `count` centred terms.

    For each b on a grid, the likeliest shape for the excesses x is k = mean(log(1 - b x)), and its
    log-likelihood is m (log(-b / k) - k - 1). The estimate takes the posterior mean of b. It is 0
    if there are too few terms, or too few distinct ones, to tell.
    """
    return by_columns(lambda terms: _tail_index(terms, count), terms)


def _longer_tail(terms: Array, count: Array) -> tuple[Float[Array, "k longest"], Array]:
    """The largest terms in falling order, and how many of them make up the tail."""
    xp = namespace(terms)
    longest = min(math.ceil(3 * len(terms) ** 0.5), len(terms) - 1)
    length = xp.minimum(_tail_length(count).astype(np.int32), longest)
    side = xp.where(terms.max(0) >= -terms.min(0), 1, -1)
    if xp is np:
        return xp.sort(xp.ascontiguousarray((side * terms).T))[:, : -longest - 2 : -1], length
    return jax.lax.top_k((side * terms).T, longest + 1)[0], length


def _tail_index(terms: Array, count: Array) -> Array:
    xp, (largest, length) = namespace(terms), _longer_tail(terms, count)
    excess = xp.maximum(largest - largest[:, length][:, None], 0)
    excess = safe_divide(excess, excess[:, :1])
    quartile = excess[:, length - (length + 2) // 4][:, None]

    def shape(b: Array) -> Array:
        return xp.log1p(-b[..., None] * excess[:, None]).sum(-1) / length

    steps = 1 - np.sqrt(_GRID / (np.arange(_GRID) + 0.5))
    grid = 1 + safe_divide(xp.asarray(steps, terms.dtype), 3 * quartile)
    shapes = shape(grid)
    posterior = softmax(length * (xp.log(-grid / shapes) - shapes))
    index = shape((posterior * grid).sum(1, keepdims=True))[:, 0]
    return xp.where((length >= 5) & xp.isfinite(index), index, 0)


def hill_index(sizes: Float[Array, "terms k"], count: Float[Array, ""]) -> Float[Array, " k"]:
    """Hill's estimate of the shape: the mean of log(x / u), over the m sizes x beyond u.

    Its standard error is k / sqrt(m), a third of that of `tail_index`, and it hardly depends on the
    few largest sizes. But it reads a tail as a power from zero, and so overstates a light one.
    """

    def of(sizes: Array) -> Array:
        xp, (largest, length) = namespace(sizes), _longer_tail(sizes, count)
        ratios = safe_divide(largest, xp.maximum(largest[:, length][:, None], 0))
        return xp.log(xp.maximum(ratios, 1)).sum(1) / xp.maximum(length, 1)

    return by_columns(of, sizes)


def is_heavy(index: Array, count: Float[Array, ""]) -> Bool[Array, "..."]:
    """Whether `index` is above 0.5 by its standard error there."""
    return index > 0.5 + _error_at_half(count)


def has_heavy_tail(
    terms: Float[Array, "terms k"], index: Float[Array, " k"], count: Float[Array, ""]
) -> Bool[Array, " k"]:
    """`is_heavy`, or not clearly below 0.5 where Hill's estimate is clearly above 0.7.

    The runs that miss the largest draws have both the lowest index and the worst error, so a margin
    for chance alone would pass just those. The bound of 0.7 is that of Vehtari et al. (2024).
    """
    xp = namespace(terms)
    # In a short run the tail is a fifth of the terms, and Hill's estimate overstates it too much.
    doubtful = index > 0.5 - xp.where(_tail_length(count) < count / 5, _error_at_half(count), 0)

    def seconded() -> Array:
        hill = hill_index(terms - xp.median(terms, 0), count)
        return doubtful & (hill > 0.7 * (1 + _tail_length(count) ** -0.5))

    return is_heavy(index, count) | cond(doubtful.any(), seconded, lambda: doubtful)


def has_heavy_square(values: Float[Array, "n k"], count: Float[Array, ""]) -> Bool[Array, " k"]:
    """Whether the index of centred values is above 1/4 by its standard error there.

    Squaring doubles the index. But over the range of a few thousand draws, it also makes an
    exponential tail look like a power, so the square's own estimate is too high. An index that
    cannot be told clears nothing.
    """
    index = tail_index(values, count)
    return (index == 0) | (index > 0.25 + 1.25 / _tail_length(count) ** 0.5)


def _error_at_half(count: Array) -> Array:
    """The standard error of `tail_index` is (1 + k) / sqrt(m)."""
    return 1.5 / _tail_length(count) ** 0.5


def _tail_length(count: Array) -> Array:
    """As in Vehtari et al. (2024)."""
    xp = namespace(count)
    return xp.ceil(xp.minimum(count / 5, 3 * xp.sqrt(count)))
