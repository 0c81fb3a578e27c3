"""Shared polynomial fields, in coordinates w that are uncorrelated.

Those of degree below an order are exact for a Gaussian's polynomials up to that order.
"""

import math
from dataclasses import dataclass

import equinox as eqx
from jaxtyping import Array

from cvjax._bases.field import Factor, Field
from cvjax._bases.polynomial import count_terms, stein_polynomials
from cvjax._bases.terms import lowered, powers, products, terms_up_to
from cvjax._data.whitening import Whitening, decorrelate
from cvjax._families.base import ControlFunction, SharedFamily
from cvjax._families.rows import Rows
from cvjax._families.study import Study
from cvjax._runtime.arrays import constant


@dataclass(frozen=True)
class GradientFields(SharedFamily):
    """The fields grad P, for Hermite polynomials P. They are those of `cvjax.Polynomial`."""

    order: int

    def size(self, dimension: int) -> int:
        return count_terms(dimension, self.order)

    def find(self, study: Study) -> ControlFunction:
        return eqx.Partial(_gradients, self.order, uncorrelated(study), study.moves)


@dataclass(frozen=True)
class PolynomialFields(SharedFamily):
    """Every field P e_j, for Hermite polynomials P of degree below the order."""

    order: int

    def size(self, dimension: int) -> int:
        return dimension * math.comb(dimension + self.order - 1, dimension)

    def find(self, study: Study) -> ControlFunction:
        return eqx.Partial(_polynomials, self.order, uncorrelated(study), study.moves)


def uncorrelated(study: Study) -> Whitening:
    """The map from z to w. Without draws enough to tell the correlations, it is the identity."""
    z, weights = constant((study.rows.position.reshape(len(study.moves), -1), study.weights))
    if 2 * len(z) < study.draws:
        return decorrelate(z.T, weights.ravel())
    return Whitening(0 * study.moves, study.moves)


def in_frame(frame: Whitening, rows: Rows) -> tuple[Array, Array]:
    """w and its score, with the rows along one last axis."""
    z, s = (x.reshape(len(x), -1).T for x in rows[:2])
    return frame.position(z).T.copy(), frame.score(s).T.copy()


def _gradients(order: int, frame: Whitening, moves: Array, rows: Rows) -> Array:
    return stein_polynomials(*in_frame(frame, rows), moves, order).reshape(
        -1, *rows.score.shape[1:]
    )


def _polynomials(order: int, frame: Whitening, moves: Array, rows: Rows) -> Array:
    (w, s), terms = in_frame(frame, rows), terms_up_to(len(moves), order - 1)
    values = products(powers(w, order - 1, True), terms)
    lower, degrees = lowered(len(w), order - 1)
    field = Field(s, {0: (degrees * moves)[..., None]})
    return field.controls_times(Factor(values[:, None], {0: values[lower]})).reshape(
        -1, *rows.score.shape[1:]
    )
