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

    V is the direction itself, which is right for a coordinate that is independent of the others,
    and then the constant field that best explains u, which is right for a Gaussian.

    Attributes:
        alone: Whether there are no shared controls. Then g may be constant too.
    """

    alone: bool = False

    @property
    def size(self) -> int:
        return 2 * (SHAPES - 1 + self.alone)

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        direction = single_index(design, responses)
        u = design.rows.dot(direction, design.rows.position)
        centres = design.mean(shapes_of(u[:, None]).value) * (not self.alone)
        shifts = direction, design.field_along(direction).shift
        lines = [Line(direction, Affine(shift)) for shift in shifts]
        return eqx.Partial(_steps, self.alone, centres, lines)


@dataclass(frozen=True)
class AxisSteps(OwnFamily):
    """The same with no shared controls, along the nearest axis alone. That takes no search."""

    @property
    def size(self) -> int:
        return SHAPES

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        centres = namespace(design.weights).zeros((1, SHAPES), design.weights.dtype)
        return eqx.Partial(_steps, True, centres, [responses.axis])


def _steps(alone: bool, centres: Float[Array, "k shapes"], lines: list[Line], rows: Rows) -> Array:
    (u, _), *_ = found = [line.at(rows, line.direction[0, :0]) for line in lines]
    value, slopes = shapes_of(u)
    factor = jax.tree.map(
        lambda x: x[:, 1 - alone :], Factor(value - centres[..., None, None], slopes)
    )
    return joined(*(field for _, field in found)).crossed(factor)
