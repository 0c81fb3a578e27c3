"""Own controls from the model's third derivatives. They need almost no fitting.

The constant field C a takes out the linear part of a quantity f, and leaves g = f + a . C s. With G
the Hessian of g at a centre, the field C G (x - centre) takes out the quadratic part. Its control
comes with the sample. Times powers of the index u, it does the same for the quantity's square.
"""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.field import Field
from cvjax._families.base import ControlFunction, OwnFamily
from cvjax._families.design import Design
from cvjax._families.lines import INDEX, Line
from cvjax._families.moments import hermite
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows
from cvjax._numerics.linalg import safe_divide

_DEGREE = 2
# The share of u V that stays in the field. With none, the control of a Gaussian would be nothing
# but rounding. With this, a fit in float32 resolves what is 100 times rounding.
_KEPT = 0.01


@dataclass(frozen=True)
class Curvature(OwnFamily):
    """It goes beside the `HermiteFields` of the linear line, which is V = C a.

    For a square about the mean, this field is nearly u V, and what helps is the slight difference.
    A Gram matrix in float32 would lose that, so there most of u V is taken out. The span stays.
    """

    @property
    def size(self) -> int:
        return _DEGREE + 1

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        derivatives, line = responses.sample.derivatives, responses.linear
        assert derivatives is not None
        gradient = derivatives.gradient[responses.places] * design.frame.spread
        # The flow that is given is along a . x, and u is a multiple of that.
        unit = safe_divide((line.direction[0] * gradient).sum(1), (gradient**2).sum(1))
        if design.weights.dtype != np.float32:
            return eqx.Partial(_curvature, line, unit, None)
        given, known = responses.rows.given["curvature"][:, :1], _linear(line, responses.rows)[0]
        overlap = safe_divide(design.mean(given * known), design.mean(known**2))
        return eqx.Partial(_curvature, line, unit, (1 - _KEPT) * overlap[..., None, None])


def _linear(line: Line, rows: Rows) -> tuple[Array, Array]:
    """The control of u V, and its flow along u."""
    u, field = line.at(rows, line.direction[0, :0])
    control, flow = field.times(hermite(u, 1, 1))
    return control, flow[INDEX]


def _curvature(line: Line, unit: Float[Array, " k"], overlap: Array | None, rows: Rows) -> Array:
    given = rows.given["curvature"]
    parts = given[:, :1], given[:, 1:] * unit[:, None, None, None]
    if overlap is not None:
        parts = [ours - overlap * known for ours, known in zip(parts, _linear(line, rows))]
    u = rows.dot(line.direction, rows.position)[:, None]
    return Field(parts[0], {INDEX: parts[1]}).controls_times(hermite(u, 0, _DEGREE))
