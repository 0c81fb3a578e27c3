"""What is wrong with a model, so that Stein's identity cannot hold along some coordinates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cvjax._runtime.alarms import Alarm, SteinWarning, listed

WALL, JUMP, FALSE_GRADIENT = "wall", "jump", "false_gradient"
_MESSAGES = {
    WALL: (
        "The log-density has a wall in {}: it drops to -inf or NaN at a boundary that the draws "
        "come near, where the density has not vanished. Sample an unconstrained variable and "
        "transform it, with the Jacobian, or give the prior that support."
    ),
    JUMP: (
        "The log-density has a jump in {}, which its gradient cannot see. Look for a `where`, a "
        "`floor`, a `round` or an index that depends on a parameter. Make the step smooth, as with "
        "a sigmoid, or sum over its cases."
    ),
    FALSE_GRADIENT: (
        "The gradient of the log-density disagrees with its values in {}. Look for a "
        "`stop_gradient`, or a clipped, approximate or custom derivative, and give the true one."
    ),
}
ROUNDED, UNWRAPPED = "rounded_to_boundary", "unwrapped_angle"
# The findings after which no control that rests on Stein's identity can be trusted.
INVALIDATING = (*_MESSAGES, "stein", "controls_not_zero", ROUNDED, UNWRAPPED)


@dataclasses.dataclass(frozen=True)
class Flaws:
    """The outcome of a look at the model.

    Attributes:
        found: For each flaw, its finding and the names of the variables involved.
        innocent: The flat coordinates along which the identity still holds.
    """

    found: tuple[tuple[str, tuple[str, ...]], ...] = ()
    innocent: tuple[int, ...] = ()

    def then(self, later: "Flaws | None") -> "Flaws":
        """With the outcome of a look along the innocent coordinates."""
        return Flaws(self.found + later.found, later.innocent) if later and later.found else self

    def alarms(self) -> list[Alarm]:
        """One for each kind. A reader of another library's run has already warned of its own."""
        found = dict(self.found)
        return [
            Alarm(
                np.asarray(kind in found), _text(kind, found.get(kind, ())), SteinWarning, {}, kind
            )
            for kind in _MESSAGES | found
        ]


def _text(kind: str, names: tuple[str, ...]) -> str:
    text = _MESSAGES.get(kind, "").format(listed(list(names)))
    return text.replace("{", "{{").replace("}", "}}")


class _MarkedScores(np.ndarray):
    _flaws: Flaws | None = None

    def __reduce__(self) -> Any:
        return marked, (np.asarray(self), self._flaws)

    def __deepcopy__(self, memo: Any) -> Any:
        return marked(np.array(self), self._flaws)


def marked(source: np.ndarray | Callable[..., Any], flaws: Flaws | None) -> Any:
    """Scores or a log-density that carry what a reader found, as far as `estimate(f, **run)`."""
    carrier: Any = source if callable(source) else source.view(_MarkedScores)
    carrier._flaws = flaws
    return carrier


def marks(*sources: Any) -> Flaws | None:
    found = (getattr(source, "_flaws", None) for source in jax.tree.leaves(sources))
    return next((flaws for flaws in found if isinstance(flaws, Flaws)), None)
