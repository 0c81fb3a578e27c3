"""Shared polynomial fields, in coordinates w that are uncorrelated.

For a Gaussian, fields of degree below q are exact for polynomial integrands up to degree q.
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
from cvjax._families.design import Design
from cvjax._families.rows import Rows


@dataclass(frozen=True)
class GradientFields(SharedFamily):
    """The fields grad P, for Hermite polynomials P, as in `cvjax.Polynomial`."""

    order: int

    def size(self, dimension: int) -> int:
        return count_terms(dimension, self.order)

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_gradients, self.order, uncorrelated(design), design.moves)


@dataclass(frozen=True)
class PolynomialFields(SharedFamily):
    """Every field P e_j, for Hermite polynomials P of degree below the order."""

    order: int

    def size(self, dimension: int) -> int:
        return dimension * math.comb(dimension + self.order - 1, dimension)

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_polynomials, self.order, uncorrelated(design), design.moves)


def uncorrelated(design: Design) -> Whitening:
    """The map from z to w."""
    z = design.rows.position.reshape(design.dimension, -1)
    return decorrelate(z.T, design.weights.ravel())


def _gradients(order: int, frame: Whitening, moves: Array, rows: Rows) -> Array:
    w, s = (x.T.copy() for x in rows.in_frame(frame))
    return stein_polynomials(w, s, moves, order).reshape(-1, *rows.score.shape[1:])


def _polynomials(order: int, frame: Whitening, moves: Array, rows: Rows) -> Array:
    w, s = (x.T.copy() for x in rows.in_frame(frame))
    values = products(powers(w, order - 1, True), terms_up_to(len(w), order - 1))
    lower, degrees = lowered(len(w), order - 1)
    field = Field(s, {0: (degrees * moves)[..., None]})
    controls = field.controls_times(Factor(values[:, None], {0: values[lower]}))
    return controls.reshape(-1, *rows.score.shape[1:])
