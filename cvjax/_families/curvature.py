"""Own controls from the model's third derivatives. They need almost no fitting.

The constant field C a takes out the linear part of a quantity f, and leaves g = f + a . C s. With G
the Hessian of g at a centre, the field C G (x - centre) takes out the quadratic part. Its control
comes with the sample. Times powers of the index u, it does the same for the quantity's square.
"""

from dataclasses import dataclass

import equinox as eqx
from jaxtyping import Array, Float

from cvjax._bases.field import Field
from cvjax._families.base import ControlFunction, OwnFamily
from cvjax._families.design import Design
from cvjax._families.lines import INDEX
from cvjax._families.moments import hermite
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows
from cvjax._numerics.linalg import safe_divide

_DEGREE = 2


@dataclass(frozen=True)
class Curvature(OwnFamily):
    @property
    def size(self) -> int:
        return _DEGREE + 1

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        derivatives, direction = responses.sample.derivatives, responses.linear.direction
        assert derivatives is not None
        gradient = derivatives.gradient[responses.places] * design.frame.spread
        # The flow that is given is along a . x, and u is a multiple of that.
        unit = safe_divide((direction[0] * gradient).sum(1), (gradient**2).sum(1))
        return eqx.Partial(_curvature, direction, unit)


def _curvature(direction: Array, unit: Float[Array, " k"], rows: Rows) -> Array:
    given = rows.given["curvature"]
    field = Field(given[:, :1], {INDEX: given[:, 1:] * unit[:, None, None, None]})
    return field.controls_times(hermite(rows.dot(direction, rows.position)[:, None], 0, _DEGREE))
