"""The second-order Stein operator of polynomials, in closed form."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.regression import Basis
from cvjax._bases.terms import padded, powers, products, terms_up_to, without
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening, principal_axes, standardise
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import added_at, constant, materialised, namespace


def count_terms(dimension: int, order: int) -> int:
    return math.comb(dimension + order, order) - 1


class _Tables(NamedTuple):
    """For each term and each of its factors: the coordinate, and the term without that factor."""

    coordinate: np.ndarray
    reduced: np.ndarray
    # A row (term, term without two factors, their two coordinates) for each pair of factors.
    pairs: np.ndarray


@functools.lru_cache(maxsize=32)
def _tables(dimension: int, order: int) -> _Tables:
    terms = terms_up_to(dimension, order)[1:]
    index = {term: i for i, term in enumerate(terms_up_to(dimension, order - 1))}
    reduced = [[index[without(term, slot)] for slot in range(len(term))] for term in terms]
    pairs = [
        (row, index[without(without(term, second), first)], term[first], term[second])
        for row, term in enumerate(terms)
        for second in range(len(term))
        for first in range(second)
    ]
    return _Tables(padded(terms, dimension), padded(reduced, 0), np.reshape(pairs, (-1, 4)))


def stein_polynomials(
    position: Float[Array, "d n"],
    drift: Float[Array, "d n"],
    diffusion: Float[Array, "d d"] | Float[Array, " d"],
    order: int,
    hermite: bool = True,
) -> Float[Array, "p n"]:
    """`drift . grad(P) + trace(diffusion @ hessian(P))` for each term P of degree 1 to `order`."""
    if order <= 1:
        return drift[: order * len(drift)]
    if order == 2:
        return _stein_quadratics(position, drift, diffusion)
    xp, dimension = namespace(position), len(position)
    tables = _tables(dimension, order)
    lower = products(powers(position, order - 1, hermite), terms_up_to(dimension, order - 1))
    drift = xp.concatenate([drift, xp.zeros_like(drift[:1])])
    drift, lower = materialised((drift, lower))
    first = sum(drift[j] * lower[i] for j, i in zip(tables.coordinate.T, tables.reduced.T))
    row, column, i, j = tables.pairs.T
    entries = diffusion[i, j] if diffusion.ndim == 2 else diffusion[i] * (i == j)
    lowest = count_terms(dimension, order - 2) + 1
    second = added_at(
        xp.zeros((len(tables.reduced), lowest), position.dtype), (row, column), 2 * entries
    )
    return first + second @ lower[:lowest]


def _stein_quadratics(position: Array, drift: Array, diffusion: Array) -> Array:
    """The commonest order, without gathering each factor. XLA likes a whole outer product."""
    xp, dimension = namespace(position), len(position)
    diffusion = diffusion if diffusion.ndim == 2 else xp.diag(diffusion)
    if xp is np:
        rows = [
            drift[i] * position[i:] + position[i] * drift[i:] + 2 * diffusion[i, i:, None]
            for i in range(dimension)
        ]
        return xp.concatenate([drift, *rows])  # pyright: ignore
    pairs = drift[:, None] * position + position[:, None] * drift + 2 * diffusion[..., None]
    table = xp.concatenate([drift[None], pairs]).reshape(-1, drift.shape[1])
    i, j = np.triu_indices(dimension)
    return table[np.r_[:dimension, (i + 1) * dimension + j]]


class PolynomialBasis(Basis):
    """Stein controls of all polynomials up to `order` in some coordinates.

    The polynomials are written in the coordinates of `frame`, but the operator is that of the
    draws as given. So the frame changes the conditioning and never the span.
    """

    frame: Whitening
    order: int = eqx.field(static=True)
    coordinates: tuple[int, ...] | None = eqx.field(static=True)
    hermite: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return count_terms(len(self.frame.mean), self.order)

    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        frame = self.frame
        position = frame.position(_take(rows.shifted, self.coordinates)).T
        scores = _take(rows.scores, self.coordinates)
        # A common factor keeps the columns in range whatever the units of the draws.
        widest = frame.spread.max()
        stretch = safe_divide(widest, frame.spread)
        if frame.forward is None:
            drift, diffusion = (scores * (widest * stretch)).T, stretch**2
        else:
            jacobian = frame.forward * stretch
            drift, diffusion = (widest * jacobian) @ scores.T, jacobian @ jacobian.T
        return stein_polynomials(position, drift, diffusion, self.order, self.hermite)


def polynomial_basis(
    sample: Sample, order: int, coordinates: tuple[int, ...] | None, kind: str = "whitened"
) -> PolynomialBasis:
    """Hermite terms in `"whitened"`, `"standardised"` or `"modal"` draws, or `"monomial"` ones."""
    frame = standardise(_take(sample.shifted, coordinates), sample.weights)
    if kind == "whitened" and order > 0:
        few = thin(sample, max(2048, 8 * len(frame.mean)))
        frame = principal_axes(frame, _take(few.shifted, coordinates), few.weights)
    if kind == "modal":
        # Pearson's approximation to the mode. A skewed density is simplest when expanded there.
        z, weights = constant((frame.position(_take(sample.shifted, coordinates)), sample.weights))
        skewness = namespace(z).clip(weights @ z**3, -1.5, 1.5)
        frame = Whitening(frame.mean - skewness / 2 * frame.spread, frame.spread)
    if kind == "monomial":
        frame = Whitening(-_take(sample.origin, coordinates), frame.spread)
    return PolynomialBasis(frame, order, coordinates, kind != "monomial")


def _take(array: Array, coordinates: tuple[int, ...] | None) -> Array:
    return array if coordinates is None else array[..., np.array(coordinates)]
