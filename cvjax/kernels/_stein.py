"""Stein kernels: the operator applied to both arguments of a kernel."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.regression import Basis
from cvjax._bases.stein import first_order, second_order
from cvjax._data.folds import in_blocks
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening, decorrelate
from cvjax._numerics.linalg import epsilon, location_and_scale
from cvjax._runtime.arrays import constant, in_parallel, namespace
from cvjax.kernels._families import Matern, Radial
from cvjax.kernels._median import median_scale

# The number of entries in a block, and the side of a tile. NumPy holds several arrays of a tile's
# shape at once, and at this size they stay in the cache.
_BLOCK, _TILE = 2**18, 256


class Points(NamedTuple):
    position: Float[Array, "n d"]
    score: Float[Array, "n d"]


class SteinKernel(eqx.Module):
    """A kernel with mean zero in each argument, in the coordinates of `frame`.

    A coordinate that never moves is left out of the operator, or the mean would not be zero.

    Attributes:
        scale: What `frame` divides by for a radial kernel, whose closed form is at scale 1.
        offset: What any other kernel adds to a position, to see the draw as it was given.
    """

    kernel: Callable[[Array, Array], Array]
    frame: Whitening
    scale: Array | float
    order: int = eqx.field(static=True)
    offset: Array | float = 0.0

    def points(self, rows: Sample) -> Points:
        return Points(self.frame.position(rows.shifted), self.frame.score(rows.scores))

    def __call__(self, left: Points, right: Points) -> Float[Array, "n m"]:
        count, dimension = right.position.shape
        moves = self.frame.spread > 0
        if isinstance(self.kernel, Radial):
            gram, floats = (
                functools.partial(radial_gram, d=moves.sum(dtype=right.score.dtype)),
                count,
            )
            kernel = self.kernel
        else:
            gram, floats = autodiff_gram, count * dimension * min(dimension, 32) ** self.order

            def kernel(x: Array, y: Array) -> Array:
                return self.kernel(x * moves + self.offset, y * moves + self.offset)

        def block(rows: Points) -> Array:
            entries = gram(kernel, self.order, rows, right)
            entries *= self.scale ** (-2 * self.order)
            return entries

        return in_blocks(block, left, max(1, _BLOCK // floats))

    def gram(self, points: Points) -> Float[Array, "n n"]:
        """`self(points, points)`. NumPy finds only the upper triangle, in strips of tiles."""
        if namespace(points) is not np:
            return self(points, points)
        count = len(points.position)
        matrix: Any = np.zeros((count, count), points.position.dtype)

        def fill(start: int) -> None:
            for first in range(start, count, _TILE):
                tile = slice(start, start + _TILE), slice(first, first + _TILE)
                matrix[tile] = self(*(Points(*(x[at] for x in points)) for at in tile))

        in_parallel(fill, range(0, count, _TILE), matrix.size)
        return matrix


class KernelSections(Basis):
    """The Stein kernel with one argument fixed at each of `centres`."""

    kernel: SteinKernel
    centres: Points

    @property
    def size(self) -> int:
        return len(self.centres.position)

    def __call__(self, rows: Sample) -> Float[Array, "m n"]:
        return self.kernel(self.centres, self.kernel.points(rows))


def stein_kernel(kernel: Any, order: int, sample: Sample, skip_fixed: bool = True) -> SteinKernel:
    """The Stein kernel. It whitens the draws only for a radial kernel that has no scale."""
    mean, spread = location_and_scale(sample.shifted, sample.weights)
    frame = Whitening(mean, ((spread > 0) | (not skip_fixed)).astype(mean.dtype))
    if not isinstance(kernel, Radial):
        shape = jax.eval_shape(lambda x: jnp.asarray(kernel(x, x)), mean).shape
        if shape != ():
            raise ValueError(f"`kernel(x, y)` must return a scalar, not the shape {shape}.")
        return SteinKernel(kernel, frame, 1.0, order, mean + sample.origin)
    if kernel.scale is None:
        frame = decorrelate(*constant((sample.shifted, sample.weights)))
        scale = median_scale(frame.position(sample.shifted), sample.weights > 0, 256)
    else:
        scale = namespace(mean).asarray(kernel.scale, mean.dtype)
        scale = namespace(mean).where(scale > 0, scale, np.nan)
    return SteinKernel(kernel, frame.stretched(scale), scale, order)


def require_kernel(kernel: Any, stein_order: Any) -> None:
    if stein_order not in (1, 2):
        raise ValueError(f"`stein_order` must be 1 or 2, not {stein_order!r}.")
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(
            "`kernel` must be an object such as `cvjax.kernels.Gaussian()`, or a function "
            f"`k(x, y)`, not {kernel!r}."
        )
    if isinstance(kernel, Matern) and kernel.nu < stein_order:
        raise ValueError(
            f"A Matern kernel with `nu={kernel.nu}` is too rough for `stein_order={stein_order}`, "
            f"which needs a `nu` of at least {stein_order}.5."
        )


def autodiff_gram(kernel: Any, order: int, left: Points, right: Points) -> Float[Array, "n m"]:
    def entry(x: Array, s: Array, y: Array, t: Array) -> Array:
        if order == 2:
            return second_order(lambda x: second_order(lambda y: kernel(x, y), y, t), x, s)

        def field(x: Array) -> Array:
            value, slope = jax.value_and_grad(kernel, 1)(x, y)
            return slope + value * t

        return first_order(field, x, s)

    return jax.vmap(jax.vmap(entry, (None, None, 0, 0)), (0, 0, None, None))(*left, *right)


def radial_gram(
    kernel: Any, order: int, left: Points, right: Points, d: Any
) -> Float[Array, "n m"]:
    """The closed form at scale 1 in `d` dimensions (South et al., 2022).

    Let k(z) be the kernel at the squared distance z, r = x - y, and s and t the scores. Order 1 is

        k s.t + 2 k' (r.(t - s) - d) - 4 z k'',

    and order 2 follows from applying `laplacian + score . grad` to each argument in the same way.
    """
    xp, (x, s), (y, t) = namespace(left, right), left, right
    x_squared, y_squared = (x**2).sum(1), (y**2).sum(1)
    own_left, own_right = (s * x).sum(1), (t * y).sum(1)

    def products(left: list[Array], right: list[Array], row: Array, column: Array) -> Array:
        """left . right + row + column, as one matrix product, which saves passes over it."""
        ones = xp.ones_like(row), xp.ones_like(column)
        return xp.column_stack([*left, row, ones[0]]) @ xp.column_stack([*right, ones[1], column]).T

    z = products([-2 * x], [y], x_squared, y_squared)
    # Set distances that are only rounding error to zero, or a rough kernel would magnify them.
    z *= z > 8 * epsilon(z) * x_squared[:, None]
    scores, k = s @ t.T, kernel._profile(z, 2 * order)
    if order == 1:
        mixed = products([2 * x, 2 * s], [t, y], -2 * (own_left + d), -2 * own_right)
        # In place, since NumPy takes longer to find room for an array than to multiply it.
        scores *= k[0]
        mixed *= k[1]
        z *= -4 * k[2]
        scores += mixed
        scores += z
        return scores
    # Each score times x - y.
    along_left, along_right = own_left[:, None] - s @ y.T, x @ t.T - own_right
    return (
        16 * z * (z * k[4] + (2 + d) * k[3])
        + 4 * d * (2 + d) * k[2]
        + (8 * z * k[3] + 4 * (2 + d) * k[2]) * (along_left - along_right)
        - 4 * k[2] * along_left * along_right
        - 2 * k[1] * scores
    )
