"""Shared families with a control for each coordinate j. That of h e_j is h s_j + dh/dz_j."""

from dataclasses import dataclass

import equinox as eqx
import jax
from jaxtyping import Array, Float

from cvjax._bases.field import Factor, Field
from cvjax._families.base import ControlFunction, SharedFamily
from cvjax._families.hubs import LINEAR, Hubs
from cvjax._families.lines import INDEX, Affine
from cvjax._families.rows import Rows
from cvjax._families.study import Study
from cvjax._runtime.arrays import namespace


@dataclass(frozen=True)
class _PerCoordinate(SharedFamily):
    def size(self, dimension: int) -> int:
        return dimension


@dataclass(frozen=True)
class Shifts(_PerCoordinate):
    """h = 1. The scores themselves are exact for a linear function of a Gaussian."""

    def find(self, study: Study) -> ControlFunction:
        return eqx.Partial(_shifts)


@dataclass(frozen=True)
class Stretches(_PerCoordinate):
    """h = z_j."""

    def find(self, study: Study) -> ControlFunction:
        return eqx.Partial(_stretches, study.moves)


@dataclass(frozen=True)
class BentShifts(_PerCoordinate):
    """h is the linear factor of one hub."""

    hub: int

    def find(self, study: Study) -> ControlFunction:
        assert study.hubs is not None
        return eqx.Partial(_bent, self.hub, study.hubs)


@dataclass(frozen=True)
class Squares(_PerCoordinate):
    """z_j times the affine field that best explains it, which cancels its square."""

    def find(self, study: Study) -> ControlFunction:
        return eqx.Partial(_squares, study.field_along(namespace(study.moves).diag(study.moves)))


def _shifts(rows: Rows) -> Array:
    return rows.score


def _stretches(moves: Float[Array, " d"], rows: Rows) -> Array:
    field = Field(rows.score, {INDEX: moves[:, None, None]})
    return field.controls_times(Factor(rows.position, {INDEX: 1}))


def _bent(hub: int, hubs: Hubs, rows: Rows) -> Array:
    value, slopes = hubs.factors(hubs.at(rows), 0, LINEAR)
    field = Field(rows.score, {hub: hubs.axes[hub, :, None, None]})
    return field.controls_times(Factor(value[hub], {hub: slopes[hub][hub]}))


def _squares(fields: Affine, rows: Rows) -> Array:
    shift, stretch = jax.tree.map(lambda x: rows.each(x.diagonal(axis1=1, axis2=2)), fields)
    flow = shift if stretch is None else shift + stretch * rows.position
    field = Field(fields.at(rows, fields.shift[0, :0]).control, {INDEX: flow})
    return field.controls_times(Factor(rows.position, {INDEX: 1}))
