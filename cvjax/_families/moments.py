"""Own controls: polynomials in a quantity's index u, times the field V that goes with it.

If the control of V is nearly the quantity, the control of u V is nearly its square, and so on.
"""

import math
from dataclasses import dataclass
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array

from cvjax._bases.field import Factor
from cvjax._bases.terms import powers
from cvjax._families.base import ControlFunction, OwnFamily
from cvjax._families.design import Design
from cvjax._families.hubs import LINEAR, QUADRATIC, Hubs
from cvjax._families.lines import INDEX, Line
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows
from cvjax._runtime.arrays import namespace

# The properties of `Responses` that give a `Line`.
LineName = Literal["axis", "linear"]
_FACTORS = {1: range(LINEAR), 2: range(LINEAR, QUADRATIC)}


@dataclass(frozen=True)
class HermiteFields(OwnFamily):
    """The controls of He_j(u) V, for the Hermite polynomials of degrees `lowest` to `highest`."""

    line: LineName
    lowest: int
    highest: int

    @property
    def size(self) -> int:
        return self.highest - self.lowest + 1

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        return eqx.Partial(_moments, self.lowest, self.highest, getattr(responses, self.line))


@dataclass(frozen=True)
class BentFields(OwnFamily):
    """The controls of t V and t u V, for the hubs' factors t of one degree, which is 1 or 2."""

    line: LineName
    degree: int = 1

    @property
    def size(self) -> int:
        return 2 * len(_FACTORS[self.degree])

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        assert design.hubs is not None
        return eqx.Partial(_bent, self.degree, design.hubs, getattr(responses, self.line))


def hermite(u: Array, lowest: int, highest: int) -> Factor:
    """He_j(u) / sqrt(j!), along the third axis from the end."""
    degrees = np.arange(lowest, highest + 1)
    table = namespace(u).moveaxis(powers(u[..., 0, :, :], highest, hermite=True), 0, -3)
    unit = np.array([math.factorial(j) ** -0.5 for j in degrees], u.dtype)[:, None, None]
    slopes = table[..., np.maximum(degrees - 1, 0), :, :] * (
        unit * degrees[:, None, None].astype(u.dtype)
    )
    return Factor(table[..., degrees, :, :] * unit, {INDEX: slopes})


def _moments(lowest: int, highest: int, line: Line, rows: Rows) -> Array:
    u, field = line.at(rows, line.direction[0, :0])
    return field.controls_times(hermite(u, lowest, highest))


def _bent(degree: int, hubs: Hubs, line: Line, rows: Rows) -> Array:
    u, field = line.at(rows, hubs.axes)
    return field.times(hermite(u, 0, 1)).crossed(hubs.factors(hubs.at(rows), _FACTORS[degree]))
