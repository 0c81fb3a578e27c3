"""Own controls for a quantity that is a curved function of one direction: a single-index model."""

from dataclasses import dataclass

import equinox as eqx
import jax
from jaxtyping import Array, Float

from cvjax._bases.field import Factor, joined
from cvjax._families.base import ControlFunction, OwnFamily
from cvjax._families.lines import Affine, Line
from cvjax._families.rows import Rows
from cvjax._families.single_index import SHAPES, shapes_of
from cvjax._families.study import Responses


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

    def find(self, quantities: Responses) -> ControlFunction:
        study, direction = quantities.study, quantities.curved
        u = study.rows.dot(direction, study.rows.position)
        fitted = study.field(u).shift if study.can_regress else direction
        centres = study.mean(shapes_of(u[:, None]).value) * (not self.alone)
        return eqx.Partial(
            _steps, self.alone, centres, [Line(direction, Affine(x)) for x in (direction, fitted)]
        )


def _steps(alone: bool, centres: Float[Array, "k shapes"], lines: list[Line], rows: Rows) -> Array:
    (u, _), *_ = found = [line.at(rows, line.direction[0, :0]) for line in lines]
    value, slopes = shapes_of(u)
    factor = jax.tree.map(
        lambda x: x[:, 1 - alone :], Factor(value - centres[..., None, None], slopes)
    )
    return joined(*(field for _, field in found)).crossed(factor)
