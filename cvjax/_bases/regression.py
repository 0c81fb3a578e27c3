"""A linear regression of the integrands on controls that are computed a few rows at a time."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from cvjax._data.folds import Folds, by_rows, sweep
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt
from cvjax._runtime.arrays import cond, in_parallel, is_traced, map_over, namespace, record

# A design of so many numbers stays in a processor's cache.
_SMALL = 2**17


class Basis(eqx.Module):
    """Functions of one draw that have mean zero."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        """One row for each function: draws run along the last axis, which vectorises best."""


class JoinedBasis(Basis):
    parts: tuple[Basis, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        return namespace(rows).concatenate([part(rows) for part in self.parts])


@record
class Moments:
    """Weighted sums of products of (1, controls, integrands). Leading axes are folds."""

    sums: Float[Array, "*folds columns columns"]
    controls: int = eqx.field(static=True)

    @property
    def weight(self) -> Float[Array, "*folds"]:
        return self.sums[..., 0, 0]

    @property
    def means(self) -> tuple[Float[Array, "*folds p"], Float[Array, "*folds k"]]:
        means = safe_divide(self.sums[..., 0, 1:], self.weight[..., None])
        return means[..., : self.controls], means[..., self.controls :]

    def total(self) -> "Moments":
        xp = namespace(self)
        return Moments(xp.tensordot(xp.ones_like(self.weight), self.sums, 1), self.controls)

    def map_training_sets(
        self, function: Callable[..., PyTree], *each: PyTree, whole: bool = True
    ) -> PyTree:
        """`function` of the moments without each fold in turn and, if `whole`, with all of them.

        Any further arguments have a leading axis with an entry for each of those.
        """
        # With G = sum_b G_b over folds b, the fit without fold b needs only G - G_b.
        total, count = self.total().sums, len(self.sums)

        def without(fold: Array, *own: PyTree) -> PyTree:
            sums = cond(fold < count, lambda: total - self.sums[fold % count], lambda: total)
            return function(Moments(sums, self.controls), *own)

        return map_over(without, namespace(self).arange(count + whole), *each, work=self.sums.size)

    def covariances(
        self, centre_controls: bool = True
    ) -> tuple[Float[Array, "*folds p p"], Float[Array, "*folds p k"]]:
        """Of the controls with each other and with the integrands. A constant control gets zero."""
        p = self.controls
        products = self.sums[..., 1 : 1 + p, 1:] * safe_divide(1, self.weight)[..., None, None]
        control_means, value_means = self.means
        column = control_means[..., :, None]
        cross = products[..., p:] - column * value_means[..., None, :]
        if not centre_controls:
            return products[..., :p], cross
        squares = namespace(self).diagonal(products, axis1=-2, axis2=-1)
        # Written so that NaN counts as varying, and spreads.
        varies = ~(squares - control_means**2 <= 100 * epsilon(squares) * squares)
        centred = products[..., :p] - column * control_means[..., None, :]
        # In NumPy, the mask would add a quarter to the time of a large fit.
        if namespace(self) is np and varies.all():
            return centred, cross
        return centred * (varies[..., :, None] & varies[..., None, :]), cross * varies[..., None]


def moments_of(
    controls: Float[Array, "p n"], values: Float[Array, "n k"], weights: Float[Array, " n"]
) -> Moments:
    xp, scale = namespace(controls), safe_sqrt(weights)
    if xp is np:
        rows = np.empty((1 + len(controls) + values.shape[1], len(weights)), controls.dtype)
        rows[0] = scale
        for part, place in zip((controls, values.T), np.split(rows[1:], [len(controls)])):
            np.multiply(part, scale, place)
        return Moments(rows @ rows.T, len(controls))  # pyright: ignore
    # In XLA, joining the rows would cost a slow pass, so the ones go last and then move first.
    rest = xp.concatenate([values.T, xp.ones_like(weights)[None]]) * scale
    return Moments(xp.roll(_joint_gram(controls * scale, rest), 1, (0, 1)), len(controls))


def nearest_coordinates(
    z: Float[Array, "d n"], values: Float[Array, "k n"], weights: Float[Array, " n"]
) -> Int[Array, " k"]:
    """The centred coordinate that explains the most of each row, by a line and a parabola."""
    weighted, square = (values - (values @ weights)[:, None]) * weights, z * z
    second, fourth = square @ weights, (square * square) @ weights
    explained = safe_divide((weighted @ z.T) ** 2, second)
    explained += safe_divide((weighted @ square.T) ** 2, fourth - second**2)
    return namespace(explained).argmax(explained, 1)


def gram(rows: Float[Array, "p n"]) -> Float[Array, "p p"]:
    """XLA has no symmetric product, so a large one skips the block below the diagonal."""
    if len(rows) < 160 or namespace(rows) is np:
        return rows @ rows.T
    return _joint_gram(rows[: len(rows) // 2], rows[len(rows) // 2 :])


def long_gram(rows: Float[Array, "p n"]) -> Float[Array, "p p"]:
    """On the host, parts of the sum go to different cores."""
    if namespace(rows) is not np or rows.size < 2**17:
        return gram(rows)
    return functools.reduce(np.add, in_parallel(gram, np.array_split(rows, 4, 1)))


def _joint_gram(top: Float[Array, "p n"], bottom: Float[Array, "q n"]) -> Float[Array, "p+q p+q"]:
    corner = top @ bottom.T
    return namespace(top).block([[gram(top), corner], [corner.T, gram(bottom)]])


class Regression(eqx.Module):
    """What a fit solves: coefficients such that `design() @ coefficients` tracks `sample.values`.

    Attributes:
        sample: The integrands and weights.
    """

    basis: Basis
    sample: Sample

    @property
    def size(self) -> int:
        """The number of controls."""
        return self.basis.size

    def design(self) -> Float[Array, "n p"]:
        """The controls at every draw."""
        return self.basis(self.sample).T

    @property
    def _is_small(self) -> bool:
        """Whether it is traced, and a second pass over all its draws at once costs next to nothing.

        A value that comes from such a pass lets XLA drop the slower one that goes fold by fold.
        """
        return is_traced(self) and self.sample.size * self.size <= _SMALL

    def _moments(self) -> Moments:
        """Of all the draws at once."""
        return moments_of(self.basis(self.sample), self.sample.values, self.sample.weights)

    def summarise(self, folds: Folds) -> "SufficientStatistics":
        """Everything that most fits need, from one pass that never holds the design."""

        def add(rows: Sample) -> tuple[Moments, Array]:
            controls = self.basis(rows)
            return moments_of(controls, rows.values, rows.weights), controls

        return SufficientStatistics(
            *sweep(add, self.sample, folds, self.size + self.sample.integrands)
        )

    def batch_sums(self, folds: Folds) -> Float[Array, "folds batches p"]:
        return sweep(lambda rows: (None, self.basis(rows)), self.sample, folds, self.size)[1]


class SufficientStatistics(eqx.Module):
    """The moments of each fold, and the weighted sums of the controls in each batch."""

    moments: Moments
    batch_sums: Float[Array, "folds batches p"]


class LinearControl(eqx.Module):
    basis: Basis
    coefficients: Float[Array, "p k"]

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        return by_rows(lambda rows: self.basis(rows).T @ self.coefficients, sample, self.basis.size)
