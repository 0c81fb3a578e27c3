"""Own controls from the model's third derivatives. They need almost no fitting.

Let a be the mean gradient of a quantity f, and -inv(C) the mean Hessian of log p. The constant
field C a takes out the linear part of f, and leaves g = f + a . C s. With G the Hessian of g at a
centre, the field C G (x - centre) takes out the quadratic part. Its control is in `Sample.by_draw`.
That field times powers of the index u does the same for the square of f.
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
# The share of u V that stays in the field in float32. With none, the control for a Gaussian would
# be nothing but rounding. With this share, a fit resolves anything above 100 times rounding.
_KEPT = 0.01


@dataclass(frozen=True)
class Curvature(OwnFamily):
    """The field C G (x - centre) times He_j(u). Use it beside the `HermiteFields` of V = C a.

    For a square about the mean, this field is nearly u V, and only the slight difference helps. A
    Gram matrix in float32 would lose that difference, so in float32 most of u V is subtracted. The
    controls still span the same functions.
    """

    @property
    def size(self) -> int:
        return _DEGREE + 1

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        derivatives, line = responses.sample.derivatives, responses.linear
        assert derivatives is not None
        gradient = derivatives.gradient[responses.places] * design.frame.spread
        # The sample gives the flow along a . x. `unit` converts it to the flow along u.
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
