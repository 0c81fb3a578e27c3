"""A linear regression of the integrands on controls that are computed a few rows at a time."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from cvjax._data.folds import Folds, by_rows, known_to_be_equal, sweep
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt
from cvjax._runtime.arrays import cond, in_parallel, map_over, namespace, record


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
    """Weighted sums over draws, of the controls u and of f = (1, integrands).

    Leading axes are folds. No fit needs the product of two integrands, so none is kept.

    Attributes:
        gram: The sums of u u'.
        cross: The sums of u f'.
        powers: The sums of f, and of its squares.
    """

    gram: Float[Array, "*folds p p"]
    cross: Float[Array, "*folds p f"]
    powers: Float[Array, "*folds 2 f"]

    @property
    def weight(self) -> Float[Array, "*folds"]:
        return self.powers[..., 0, 0]

    @property
    def squares(self) -> Float[Array, "*folds k"]:
        return self.powers[..., 1, 1:]

    @property
    def means(self) -> tuple[Float[Array, "*folds p"], Float[Array, "*folds k"]]:
        unit = safe_divide(1, self.weight[..., None])
        return self.cross[..., 0] * unit, self.powers[..., 0, 1:] * unit

    def squared_errors(
        self, intercept: Float[Array, "*folds k"], beta: Float[Array, "*folds k p"]
    ) -> Float[Array, "*folds k"]:
        """The sum of (f - intercept - beta . u)^2 for each integrand."""
        cross = self.cross.mT[..., 1:, :] - intercept[..., None] * self.cross.mT[..., :1, :]
        about = intercept * (intercept * self.weight[..., None] - 2 * self.powers[..., 0, 1:])
        return self.squares + about + ((beta @ self.gram - 2 * cross) * beta).sum(-1)

    def total(self) -> "Moments":
        xp = namespace(self)
        return jax.tree.map(lambda x: xp.tensordot(xp.ones_like(self.weight), x, 1), self)

    def without(self, fold: Array, total: "Moments") -> "Moments":
        """The `total` less one fold's moments. The index after the last fold leaves out none."""
        count = len(self.gram)

        def rest() -> Moments:
            return jax.tree.map(lambda whole, each: whole - each[fold % count], total, self)

        return cond(fold < count, rest, lambda: total)

    def map_training_sets(
        self, function: Callable[..., PyTree], *each: PyTree, whole: bool = True
    ) -> PyTree:
        """`function` of the moments without each fold in turn and, if `whole`, with all of them.

        Any further arguments have a leading axis with an entry for each of those training sets.
        """
        total, count = self.total(), len(self.gram)

        def without(fold: Array, *own: PyTree) -> PyTree:
            return function(self.without(fold, total), *own)

        folds, work = namespace(self).arange(count + whole), self.gram.size + self.cross.size
        return map_over(without, folds, *each, work=work)

    def covariances(
        self, centre_controls: bool = True
    ) -> tuple[Float[Array, "*folds p p"], Float[Array, "*folds p k"]]:
        """The controls' covariances with each other and with the integrands, 0 if constant."""
        unit = safe_divide(1, self.weight)[..., None, None]
        products, (control_means, value_means) = self.gram * unit, self.means
        column = control_means[..., :, None]
        cross = self.cross[..., 1:] * unit - column * value_means[..., None, :]
        if not centre_controls:
            return products, cross
        squares = namespace(self).diagonal(products, axis1=-2, axis2=-1)
        # Written so that NaN counts as varying, and spreads.
        varies = ~(squares - control_means**2 <= 100 * epsilon(squares) * squares)
        products -= column * control_means[..., None, :]
        # In NumPy, the mask would add a quarter to the time of a large fit.
        if namespace(self) is np and varies.all():
            return products, cross
        return products * (varies[..., :, None] & varies[..., None, :]), cross * varies[..., None]


def moments_of(
    controls: Float[Array, "p n"], values: Float[Array, "n k"], weights: Float[Array, " n"]
) -> Moments:
    xp = namespace(controls)

    def products(u: Array, f: Array) -> Moments:
        return Moments(gram(u), (f @ u.T).T, xp.stack([f @ f[0], xp.einsum("kn,kn->k", f, f)]))

    f = xp.concatenate([xp.ones_like(weights)[None], values.T])
    if known_to_be_equal(weights):
        # This saves a copy of the controls.
        return jax.tree.map(lambda x: np.multiply(x, weights[0], x), products(controls, f))
    return products(controls * safe_sqrt(weights), f * safe_sqrt(weights))


def nearest_coordinates(
    z: Float[Array, "d n"], values: Float[Array, "k n"], weights: Float[Array, " n"]
) -> Int[Array, " k"]:
    """For each row of `values`, the coordinate of centred z whose line and parabola fit it best."""
    weighted, square = (values - (values @ weights)[:, None]) * weights, z * z
    second, fourth = square @ weights, (square * square) @ weights
    explained = safe_divide((weighted @ z.T) ** 2, second)
    explained += safe_divide((weighted @ square.T) ** 2, fourth - second**2)
    return namespace(explained).argmax(explained, 1)


def gram(rows: Float[Array, "p n"]) -> Float[Array, "p p"]:
    """`rows @ rows.T`. XLA has no symmetric product, so a large one reuses the upper corner."""
    if len(rows) < 160 or namespace(rows) is np:
        return rows @ rows.T
    top, bottom = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    corner = top @ bottom.T
    return namespace(rows).block([[gram(top), corner], [corner.T, gram(bottom)]])


def long_gram(rows: Float[Array, "p n"]) -> Float[Array, "p p"]:
    """`gram` for many columns. In NumPy, parts of the sum go to different cores."""
    if namespace(rows) is not np or rows.size < 2**17:
        return gram(rows)
    return functools.reduce(np.add, in_parallel(gram, np.array_split(rows, 4, 1)))


class Regression(eqx.Module):
    """The regression that a fit solves: `design() @ coefficients` should track `sample.values`.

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

    def summarise(self, folds: Folds) -> "SufficientStatistics":
        """The moments and batch sums that most fits need, without ever holding the whole design."""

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
