"""Own controls for a quantity that is a curved function of one direction: a single-index model."""

from dataclasses import dataclass

import equinox as eqx
import jax
from jaxtyping import Array, Float

from cvjax._bases.field import Factor, joined
from cvjax._families.base import ControlFunction, OwnFamily
from cvjax._families.design import Design
from cvjax._families.lines import Affine, Line
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows
from cvjax._families.single_index import SHAPES, shapes_of, single_index
from cvjax._runtime.arrays import namespace


@dataclass(frozen=True)
class Steps(OwnFamily):
    """The controls of g(u) V, for g a line or a smooth step, and u = direction . z.

    There are two fields V. The direction itself is right for a coordinate that is independent of
    the others. The constant field whose control best tracks u is right for a Gaussian.

    Attributes:
        alone: Whether there are no shared controls. Then g may be constant too.
        on_axis: Whether the nearest axis is the direction and the only field. That needs no search.
    """

    alone: bool = False
    on_axis: bool = False

    @property
    def size(self) -> int:
        return (2 - self.on_axis) * (SHAPES - 1 + self.alone)

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        if self.on_axis:
            lines = [responses.axis]
        else:
            lines = responses.lines.once("steps", lambda: _searched(design, responses))
        centres = namespace(design.weights).zeros((1, SHAPES), design.weights.dtype)
        if not self.alone:
            u = design.rows.dot(lines[0].direction, design.rows.position)
            centres = design.mean(shapes_of(u[:, None]).value)
        return eqx.Partial(_steps, self.alone, centres, lines)


def _searched(design: Design, responses: Responses) -> list[Line]:
    direction = single_index(design, responses)
    shifts = direction, design.field_along(direction).shift
    return [Line(direction, Affine(shift)) for shift in shifts]


def _steps(alone: bool, centres: Float[Array, "k shapes"], lines: list[Line], rows: Rows) -> Array:
    (u, _), *_ = found = [line.at(rows, line.direction[0, :0]) for line in lines]
    value, slopes = shapes_of(u)
    factor = jax.tree.map(
        lambda x: x[:, 1 - alone :], Factor(value - centres[..., None, None], slopes)
    )
    return joined(*(field for _, field in found)).crossed(factor)
