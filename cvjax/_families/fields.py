"""Shared fields for many dimensions: a few that move the hubs, and a few for each coordinate j.

The control of h e_j is h s_j + dh/dz_j.
"""

from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._bases.field import Factor, Field, joined
from cvjax._families.base import ControlFunction, SharedFamily
from cvjax._families.design import Design
from cvjax._families.hubs import HUBS, LINEAR, QUADRATIC, Hubs
from cvjax._families.lines import INDEX, Affine
from cvjax._families.rows import Rows
from cvjax._runtime.arrays import namespace


@dataclass(frozen=True)
class _PerCoordinate(SharedFamily):
    def size(self, dimension: int) -> int:
        return dimension


@dataclass(frozen=True)
class Shifts(_PerCoordinate):
    """h = 1. The scores themselves are exact for a linear function of a Gaussian."""

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_shifts)


@dataclass(frozen=True)
class Stretches(_PerCoordinate):
    """h = z_j."""

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_stretches, design.moves)


@dataclass(frozen=True)
class BentShifts(_PerCoordinate):
    """h is the linear factor of one hub."""

    hub: int

    def find(self, design: Design) -> ControlFunction:
        assert design.hubs is not None
        return eqx.Partial(_bent, self.hub, design.hubs)


@dataclass(frozen=True)
class TemperedShifts(_PerCoordinate):
    """Shifts that can fade away in the neck of a funnel, where the scores are huge.

    The exact field of a Gaussian is its variance, 1 / E[s_j^2]. Let u be the other standard
    coordinate that most affects log |s_j|, with the sign that makes their covariance -k < 0. Then

        h = tanh(k (u - 1)).

    With the plain shift added, 1 + h falls as exp(2 k u) in the neck, as the variance does. It
    levels off one sd above the mean of u, since a wide prior leaves the variance to the data. On
    eight schools, levelling off at the mean gives a fifth of the gain. With no funnel, k is small
    and h is nearly linear in u.
    """

    def find(self, design: Design) -> ControlFunction:
        xp, d = namespace(design.moves), design.dimension
        z, s, weights = design.rows.position, design.rows.score, design.weights
        sizes = xp.log(xp.where(s == 0, 1, abs(s))) * weights
        slopes = -xp.tensordot(sizes, z, ((1, 2), (1, 2))) * (1 - xp.eye(d, dtype=z.dtype))
        partners = xp.argmax(abs(slopes), 1)
        return eqx.Partial(_tempered, partners, slopes[np.arange(d), partners][:, None, None])


@dataclass(frozen=True)
class Squares(_PerCoordinate):
    """z_j times the affine field whose control best tracks z_j. The product controls z_j^2."""

    def find(self, design: Design) -> ControlFunction:
        axes = namespace(design.moves).diag(design.moves)
        return eqx.Partial(_squares, design.field_along(axes[None]))


@dataclass(frozen=True)
class HubFields(SharedFamily):
    """Controls that stand in for the score of the hubs' marginal distribution.

    The affine field whose control best tracks a hub moves the other coordinates along with that
    hub. That field and the hub's own axis are each multiplied by every factor in `hubs.py`.
    """

    def size(self, dimension: int) -> int:
        return 2 * HUBS * QUADRATIC

    def find(self, design: Design) -> ControlFunction:
        assert design.hubs is not None
        return eqx.Partial(_hub_fields, design.hubs, design.field_along(design.hubs.axes[None]))


def _hub_fields(hubs: Hubs, fitted: Affine, rows: Rows) -> Array:
    fields = [x.at(rows, hubs.axes) for x in (Affine(hubs.axes[None]), fitted)]
    return joined(*fields).crossed(hubs.factors(hubs.at(rows)))


def _shifts(rows: Rows) -> Array:
    return rows.score


def _stretches(moves: Float[Array, " d"], rows: Rows) -> Array:
    field = Field(rows.score, {INDEX: moves[:, None, None]})
    return field.controls_times(Factor(rows.position, {INDEX: 1}))


def _bent(hub: int, hubs: Hubs, rows: Rows) -> Array:
    value, slopes = hubs.factors(hubs.at(rows), range(LINEAR))
    field = Field(rows.score, {hub: hubs.axes[hub, :, None, None]})
    return field.controls_times(Factor(value[hub], {hub: slopes[hub][hub]}))


def _tempered(partners: Int[Array, " d"], slopes: Float[Array, "d 1 1"], rows: Rows) -> Array:
    """No h depends on its own coordinate, so the fields have no divergence."""
    growth = slopes * rows.position[partners] - abs(slopes)
    return namespace(growth).tanh(growth) * rows.score


def _squares(fields: Affine, rows: Rows) -> Array:
    shift, stretch = jax.tree.map(lambda x: rows.each(x.diagonal(axis1=1, axis2=2)), fields)
    flow = shift if stretch is None else shift + stretch * rows.position
    field = Field(fields.at(rows, fields.shift[0, :0]).control, {INDEX: flow})
    return field.controls_times(Factor(rows.position, {INDEX: 1}))
