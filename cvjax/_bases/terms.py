"""Products of one-dimensional functions, indexed by their degree in each coordinate."""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from cvjax._runtime.arrays import namespace

# The coordinates of a product, sorted, each repeated by its degree: x0 * x2**2 is (0, 2, 2).
Term = tuple[int, ...]


@functools.lru_cache(maxsize=32)
def terms_up_to(dimension: int, degree: int) -> tuple[Term, ...]:
    """Every term of total degree 0 to `degree`, lowest first."""
    return tuple(
        term
        for total in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(dimension), total)
    )


def without(term: Term, slot: int) -> Term:
    return term[:slot] + term[slot + 1 :]


def lowered(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each term and coordinate j: the index of the term divided by x_j, and its power of x_j.

    The derivative of a term in j is that power times the lowered term.
    """
    terms = terms_up_to(dimension, degree)
    places, axes = {term: i for i, term in enumerate(terms)}, range(dimension)
    lower = [[places[without(t, t.index(j))] if j in t else 0 for j in axes] for t in terms]
    return np.array(lower), np.array([[t.count(j) for j in axes] for t in terms], np.int8)


def powers(z: Float[Array, "*shape"], degree: int, hermite: bool) -> Float[Array, "degrees *shape"]:
    """Monomials or probabilists' Hermite polynomials of degree 0 to `degree`.

    Both satisfy P_m' = m P_(m-1), so one formula differentiates either.
    """
    table = [namespace(z).ones_like(z), z]
    for m in range(1, degree):
        table.append(z * table[m] - m * table[m - 1] if hermite else z * table[m])
    return namespace(z).stack(table[: degree + 1])


def products(table: Float[Array, "degree d n"], terms: Sequence[Term]) -> Float[Array, "p n"]:
    """For each term, the product over coordinates of `table[degree, coordinate]`."""
    degrees, dimension, rows = table.shape
    factors = [[m * dimension + j for j, m in Counter(term).items()] for term in terms]
    index = padded(factors, 0)
    flat = table.reshape(degrees * dimension, rows)
    return functools.reduce(operator.mul, (flat[column] for column in index.T))


def padded(lists: Sequence[Sequence[int]], filler: int) -> np.ndarray:
    width = max(1, *map(len, lists))
    return np.array([[*entries] + [filler] * (width - len(entries)) for entries in lists], np.int32)
