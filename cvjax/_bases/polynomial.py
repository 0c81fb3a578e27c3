"""The second-order Stein operator of polynomials, in closed form."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.regression import Basis
from cvjax._bases.terms import padded, powers, products, terms_up_to, without
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening, principal_axes, standardise
from cvjax._numerics.linalg import safe_divide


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
    dimension = len(position)
    tables = _tables(dimension, order)
    lower = products(powers(position, order - 1, hermite), terms_up_to(dimension, order - 1))
    drift = jnp.concatenate([drift, jnp.zeros_like(drift[:1])])
    # Without the barrier, XLA recomputes each factor for every term that reads it.
    drift, lower = jax.lax.optimization_barrier((drift, lower))
    first = sum(drift[j] * lower[i] for j, i in zip(tables.coordinate.T, tables.reduced.T))
    row, column, i, j = tables.pairs.T
    entries = diffusion[i, j] if diffusion.ndim == 2 else diffusion[i] * (i == j)
    lowest = count_terms(dimension, order - 2) + 1
    second = (
        jnp.zeros((len(tables.reduced), lowest), position.dtype).at[row, column].add(2 * entries)
    )
    return first + second @ lower[:lowest]


def _stein_quadratics(position: Array, drift: Array, diffusion: Array) -> Array:
    """The commonest order as one outer product, which is faster than gathering each factor."""
    dimension = len(position)
    diffusion = diffusion if diffusion.ndim == 2 else jnp.diag(diffusion)
    pairs = drift[:, None] * position + position[:, None] * drift + 2 * diffusion[..., None]
    table = jax.lax.collapse(jnp.concatenate([drift[None], pairs]), 0, 2)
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


class FieldBasis(Basis):
    """First-order Stein controls of all polynomial vector fields of degree below `order`.

    They include those of `PolynomialBasis` in any linear coordinates. Lower orders come first.
    """

    frame: Whitening
    order: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        dimension = len(self.frame.mean)
        return dimension * (count_terms(dimension, self.order - 1) + 1)

    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        scores = self.frame.score(rows.scores).T
        if self.order == 1:
            return scores
        terms = terms_up_to(rows.dimension, self.order - 1)
        position = self.frame.position(rows.shifted).T
        values = products(powers(position, self.order - 1, True), terms)
        values, scores = jax.lax.optimization_barrier((values, scores))
        index = {term: i for i, term in enumerate(terms)}
        pairs = [(term, j) for term in terms for j in range(rows.dimension)]
        degrees = np.array([term.count(j) for term, j in pairs], scores.dtype)
        reduced = np.array([index[without(t, t.index(j))] if j in t else 0 for t, j in pairs])
        degrees = degrees * jnp.tile(self.frame.spread > 0, len(terms))
        drift = (values[:, None] * scores).reshape(len(pairs), -1)
        return drift + degrees[:, None] * values[reduced]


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
        z, weights = jax.lax.stop_gradient(
            (frame.position(_take(sample.shifted, coordinates)), sample.weights)
        )
        skewness = jnp.clip(weights @ z**3, -1.5, 1.5)
        frame = Whitening(frame.mean - skewness / 2 * frame.spread, frame.spread)
    if kind == "monomial":
        frame = Whitening(-_take(sample.origin, coordinates), frame.spread)
    return PolynomialBasis(frame, order, coordinates, kind != "monomial")


def _take(array: Array, coordinates: tuple[int, ...] | None) -> Array:
    return array if coordinates is None else array[..., np.array(coordinates)]
