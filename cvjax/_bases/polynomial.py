"""The second-order Stein operator of polynomials, in closed form."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.regression import Basis
from cvjax._bases.terms import padded, powers, products, terms_up_to, without
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening, principal_axes, standardise
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import added_at, materialised, namespace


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
    xp, dimension = namespace(position), len(position)
    if order == 2 and xp is not np:
        return _stein_quadratics(position, drift, diffusion)
    tables = _tables(dimension, order)
    if xp is np:
        lower, first = _by_recurrence(position, drift, order, hermite)
    else:
        lower = products(powers(position, order - 1, hermite), terms_up_to(dimension, order - 1))
        drift, lower = materialised((xp.concatenate([drift, xp.zeros_like(drift[:1])]), lower))
        first = sum(drift[j] * lower[i] for j, i in zip(tables.coordinate.T, tables.reduced.T))
    row, column, i, j = tables.pairs.T
    entries = diffusion[i, j] if diffusion.ndim == 2 else diffusion[i] * (i == j)
    lowest = count_terms(dimension, order - 2) + 1
    second = added_at(
        xp.zeros((len(tables.reduced), lowest), position.dtype), (row, column), 2 * entries
    )
    first += second if order == 2 else second @ lower[:lowest]
    return first


def _by_recurrence(position: Any, drift: Any, order: int, hermite: bool) -> tuple[Any, Any]:
    """The terms P below the order, and F = drift . grad(P) for each term but the constant.

    The terms of one degree that start with z_i are z_i times the last few of the degree below. So

        F(z_i P) = z_i F(P) + drift_i P

    needs only slices, which NumPy takes far faster than single rows. For Hermite polynomials,
    He_(m+1) = z He_m - m He_(m-1) then corrects the terms in which P holds z_i already.
    """
    (d, rows), dtype = position.shape, drift.dtype
    terms, flows = (np.empty((count_terms(d, q) + 1, rows), dtype) for q in (order - 1, order))
    terms[0], terms[1 : d + 1], flows[1 : d + 1], flows[0] = 1, position, drift, 0
    for i, old, new, older, m in _recurrence(d, order):
        np.multiply(position[i], flows[old], flows[new])
        flows[new] += drift[i] * terms[old]
        if is_lower := new.stop <= len(terms):
            np.multiply(position[i], terms[old], terms[new])
        # The constant's F is zero.
        for table in hermite * ([flows] * (older.start > 0) + [terms] * is_lower):
            table[new][: len(m)] -= m * table[older]
    return terms, flows[1:]


@functools.lru_cache(maxsize=32)
def _recurrence(d: int, order: int) -> list[tuple[int, slice, slice, slice, np.ndarray]]:
    """The steps of `_by_recurrence`: i, the slices of P, z_i P and P / z_i, and Hermite's m."""
    ends, steps = [count_terms(d, degree) + 1 for degree in range(order + 1)], []
    start = d + 1
    for degree, i in itertools.product(range(2, order + 1), range(d)):
        count, repeats = (math.comb(d - i + q - 1, q) for q in (degree - 1, degree - 2))
        old = slice(ends[degree - 1] - count, ends[degree - 1])
        older = slice(ends[degree - 2] - repeats, ends[degree - 2])
        m = np.array([[1 + x.count(i)] for x in terms_up_to(d, order - 1)[older]], np.float32)
        steps.append((i, old, slice(start, start + count), older, m))
        start += count
    return steps


def _stein_quadratics(position: Array, drift: Array, diffusion: Array) -> Array:
    """`stein_polynomials` at order 2, as one outer product, which suits XLA better than gathers."""
    xp, dimension = namespace(position), len(position)
    diffusion = diffusion if diffusion.ndim == 2 else xp.diag(diffusion)
    pairs = drift[:, None] * position + position[:, None] * drift + 2 * diffusion[..., None]
    table = xp.concatenate([drift[None], pairs]).reshape(-1, drift.shape[1])
    i, j = np.triu_indices(dimension)
    return table[np.r_[:dimension, (i + 1) * dimension + j]]


class PolynomialBasis(Basis):
    """Stein controls of all polynomials up to `order` in some coordinates.

    The polynomials are written in the coordinates of `frame`, but the operator is that of the
    draws as given. So the frame changes the conditioning and never the span.

    Attributes:
        balanced: Whether `unit` is the geometric mean of the widest and narrowest spreads, so that
            float32 can square the controls. If not, it is the widest spread, which the coefficients
            of stored networks assume.
    """

    frame: Whitening
    order: int = eqx.field(static=True)
    coordinates: tuple[int, ...] | None = eqx.field(static=True)
    hermite: bool = eqx.field(static=True)
    balanced: bool = eqx.field(static=True, default=True)

    @property
    def size(self) -> int:
        return count_terms(len(self.frame.mean), self.order)

    @property
    def unit(self) -> Float[Array, ""]:
        """A length whose square multiplies the controls, to keep them in range in any units."""
        spread = self.frame.spread
        narrowest = namespace(spread).where(spread > 0, spread, spread.max()).min()
        return spread.max() ** 0.5 * narrowest**0.5 if self.balanced else spread.max()

    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        frame = self.frame
        position = frame.position(_take(rows.shifted, self.coordinates)).T
        scores = _take(rows.scores, self.coordinates)
        unit = self.unit
        stretch = safe_divide(unit, frame.spread)
        if frame.forward is None:
            drift, diffusion = (scores * (unit * stretch)).T, stretch**2
        else:
            jacobian = frame.forward * stretch
            drift, diffusion = (unit * jacobian) @ scores.T, jacobian @ jacobian.T
        return stein_polynomials(position, drift, diffusion, self.order, self.hermite)


def polynomial_basis(
    sample: Sample, order: int, coordinates: tuple[int, ...] | None, kind: str = "whitened"
) -> PolynomialBasis:
    """A basis of Hermite terms in `"whitened"`, `"standardised"` or `"modal"` draws.

    The `kind` `"monomial"` gives monomials about zero instead.
    """
    frame = standardise(_take(sample.shifted, coordinates), sample.weights)
    if kind == "whitened" and order > 0:
        few = thin(sample, max(2048, 8 * len(frame.mean)))
        frame = principal_axes(frame, _take(few.shifted, coordinates), few.weights)
    if kind == "modal":
        # Pearson's approximation to the mode. A skewed density is simplest when expanded there.
        z = frame.position(_take(sample.shifted, coordinates))
        skewness = namespace(z).clip(sample.weights @ z**3, -1.5, 1.5)
        frame = Whitening(frame.mean - skewness / 2 * frame.spread, frame.spread)
    if kind == "monomial":
        frame = Whitening(-_take(sample.origin, coordinates), frame.spread)
    return PolynomialBasis(frame, order, coordinates, kind != "monomial")


def _take(array: Array, coordinates: tuple[int, ...] | None) -> Array:
    return array if coordinates is None else array[..., np.array(coordinates)]
