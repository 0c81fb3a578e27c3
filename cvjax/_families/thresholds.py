"""Own controls for an indicator [u <= t]: fields with a kink at the threshold.

Stein's identity needs a field only to be continuous. The control of h(u) V jumps where h' does, and
so can cancel the jump of the indicator. For a standard normal u with P = Prob(u <= t), the solution
of h'(u) - u h(u) = [u <= t] - P cancels all of it. `indices.py` finds u and the fields V.
"""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.field import Factor, Field, joined
from cvjax._families.base import ControlFunction, OwnFamily
from cvjax._families.design import Design
from cvjax._families.hubs import HUBS, LINEAR, Hubs
from cvjax._families.lines import INDEX
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows
from cvjax._runtime.arrays import namespace, special

# The fields V are a fitted shift, a fitted stretch, and the index's own direction.
FIELDS = 3


@dataclass(frozen=True)
class Kinks(OwnFamily):
    """Each field times four factors: h, h times a smooth step, a peak at t, and that step.

    Here h is the solution for a standard normal u: see `_gaussian_answer`.

    Attributes:
        alone: Whether there are no shared controls. If there are, these factors are centred.
    """

    alone: bool = False

    @property
    def size(self) -> int:
        return 4 * FIELDS

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        t, u = _cuts(responses), _unpacked(responses.rows)[0]
        return eqx.Partial(_kinks, t, design.mean(_shapes(u, t).value) * (not self.alone))


@dataclass(frozen=True)
class BentKinks(OwnFamily):
    """The fitted field and the direction, each times h and times each hub's linear factor.

    Products of two hubs' factors would add 3% to the gain, and a third to the time.
    """

    @property
    def size(self) -> int:
        return 2 * LINEAR

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        assert responses.sample.thresholds is not None
        return eqx.Partial(_bent_kinks, _cuts(responses), responses.sample.thresholds.hubs)


def packed(u: Array, fields: Field, hubs: Float[Array, "h folds m"]) -> Float[Array, "k _ folds m"]:
    """Join u, the fields and the hubs into the one array that is `Rows.given["index"]`.

    The shift's and the stretch's flows along a hub are summed, since `BentKinks` bends them as one.
    """
    flows = [
        joined(x[:, :1] + x[:, 1:2], x[:, 2:]) for x in map(fields.flow.__getitem__, range(HUBS))
    ]
    return joined(u, fields.control, fields.flow[INDEX], *flows, hubs[None])


def _unpacked(rows: Rows) -> list[Array]:
    given = rows.given["index"]
    return namespace(given).split(given, np.cumsum([1, FIELDS, FIELDS, *[2] * HUBS]).tolist(), 1)


def _cuts(responses: Responses) -> Float[Array, "k 1 1 1"]:
    assert responses.sample.thresholds is not None
    cuts = responses.sample.thresholds.cuts[responses.places]
    return cuts[:, None, None, None].astype(responses.targets.dtype)


def _kinks(t: Array, centres: Float[Array, "k shapes"], rows: Rows) -> Array:
    u, control, along, *_ = _unpacked(rows)
    value, slopes = _shapes(u, t)
    return Field(control, {INDEX: along}).crossed(Factor(value - centres[..., None, None], slopes))


def _shapes(u: Array, t: Array) -> Factor:
    xp = namespace(u)
    (h, slopes), step, peak = _gaussian_answer(u, t), xp.tanh((u - t) / 2), xp.exp(-abs(u - t))
    slope, rise = slopes[INDEX], (1 - step**2) / 2
    slopes = joined(slope, slope * step + h * rise, xp.where(u <= t, peak, -peak), rise)
    return Factor(joined(h, h * step, peak, step), {INDEX: slopes})


def _bent_kinks(t: Array, hubs: Hubs, rows: Rows) -> Array:
    u, control, along, *flows, h = _unpacked(rows)
    control, along = (joined(x[:, :1] + x[:, 1:2], x[:, 2:]) for x in (control, along))
    fields = Field(control, {INDEX: along} | dict(enumerate(flows)))
    return fields.times(_gaussian_answer(u, t)).crossed(hubs.factors(h[0], range(LINEAR)))


def _gaussian_answer(u: Array, t: Array) -> Factor:
    """The h for a standard normal u: (1 - P) M(-u) below t, and P M(u) above. M is `mills`."""
    xp, below = namespace(u), u <= t
    # Written with P = phi(t) M(-t), so that the two sides meet at t to the last digit.
    left, right = mills(-t)[0], mills(t)[0]
    ratio, slope = mills(xp.where(below, -u, u))
    factor = xp.where(below, right, left) / (left + right)
    return Factor(factor * ratio, {INDEX: factor * xp.where(below, -slope, slope)})


def mills(a: Array) -> tuple[Array, Array]:
    """Mills's ratio M(a) = Prob(Z > a) / phi(a), and its slope a M - 1. Below -8, M is constant."""
    xp = namespace(a)
    ratio = (np.pi / 2) ** 0.5 * special(a).erfcx(xp.maximum(a, -8) / 2**0.5)
    return ratio, xp.where(a > -8, a * ratio - 1, 0)
