"""What is wrong with a model, so that Stein's identity cannot hold along some coordinates."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cvjax._runtime.alarms import Alarm, CVJaxWarning, SteinWarning, listed

WALL, JUMP, FALSE_GRADIENT = "wall", "jump", "false_gradient"
STEEP, UNSEEN = "steep_slope", "unseen_mass"
_MESSAGES = {
    WALL: (
        "The log-density has a wall in {}: it drops to -inf or NaN at a boundary that the draws "
        "come near, where the density has not vanished. Sample an unconstrained variable and "
        "transform it, with the Jacobian, or give the prior that support."
    ),
    JUMP: (
        "The log-density has a jump in {}, which its gradient cannot see. Look for a `where`, a "
        "`floor`, a `round` or an index that depends on a parameter. Sum over its cases, or smooth "
        "the step over a range that holds many draws."
    ),
    FALSE_GRADIENT: (
        "The gradient of the log-density disagrees with its values in {}. Look for a "
        "`stop_gradient`, or a clipped, approximate or custom derivative, and give the true one. "
        "If there is none, large terms may cancel in the log-density: use float64."
    ),
    STEEP: (
        "The log-density has a slope in {} that is so steep and short that few draws fall on it. "
        "It biases the controls as a wall or a jump would. Smooth it over a wider range, or sample "
        "an unconstrained variable and transform it."
    ),
    UNSEEN: (
        "The log-density goes on beyond the draws in {}: it has far more mass past the outermost "
        "draw than chance would leave unvisited. Look for an angle with no `period`, draws that "
        "were sorted or flipped after sampling, a boundary that only the sampler knew, a region "
        "that it cannot reach, or draws that are only approximate."
    ),
}
LEAK = "leak"
_LEAK = "Stein's identity holds only to about {size:.1g} sd, and the error bars include that. "
_LEAKS = {
    FALSE_GRADIENT: (
        "The gradient of the log-density is inexact, as from a solver. Tighten its tolerance, and "
        "use float64."
    ),
    STEEP: "The log-density has a steep slope on which few draws fall.",
    UNSEEN: "The density has more mass just beyond the outermost draws.",
}
_UNPROBED = (
    "The log-density could not be probed, since {}. A wall, a jump or a false gradient in it would "
    "go unnoticed, and bias the estimates. Compare them with the plain ones."
)
ROUNDED = "rounded_to_boundary"
# The findings after which no control that rests on Stein's identity can be trusted.
INVALIDATING = (*_MESSAGES, "stein", "controls_not_zero", ROUNDED)


class Leak(NamedTuple):
    """A flaw whose bias can be estimated.

    Attributes:
        bias: How far it can move a mean, in standard deviations.
        normals: The directions across the flaw. A control that moves along none is unharmed.
    """

    kind: str
    bias: float
    normals: Float[np.ndarray, "m d"]


@dataclasses.dataclass(frozen=True)
class Flaws:
    """The flaws that the probe or a reader found in a model.

    Attributes:
        found: For each flaw, its finding and the names of the variables involved.
        unaffected: The flat coordinates along which the identity still holds.
        leak: The cause and size of the greatest flaw that is slight enough to keep the controls.
            The size is the bias that it can give a mean, in standard deviations.
        unprobed: Why the probe could not run, if it could not.
    """

    found: tuple[tuple[str, tuple[str, ...]], ...] = ()
    unaffected: tuple[int, ...] = ()
    leak: tuple[str, float] | None = None
    unprobed: str = ""

    def alarms(self) -> list[Alarm]:
        """An alarm for each kind of flaw. A reader has already warned of draws that rounded."""
        found = dict(self.found)
        # A probe that did not run has not shown that any kind is absent.
        kinds = found if self.unprobed else _MESSAGES | found
        texts = {x: _text(_MESSAGES.get(x, ""), listed(list(found.get(x, ())))) for x in kinds}
        alarms = [Alarm(np.asarray(x in found), texts[x], SteinWarning, {}, x) for x in kinds]
        if self.leak:
            # The alarm starts unraised, since only an estimate can tell whether the leak matters.
            text, facts = _LEAK + _LEAKS[self.leak[0]], {"size": np.asarray(self.leak[1])}
            alarms.append(Alarm(np.False_, text, SteinWarning, facts, LEAK))
        if self.unprobed:
            text = _text(_UNPROBED, self.unprobed)
            alarms.append(Alarm(np.True_, text, CVJaxWarning, {}, "unprobed"))
        return alarms


def _text(message: str, words: str) -> str:
    return message.format(words).replace("{", "{{").replace("}", "}}")
