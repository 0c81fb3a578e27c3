"""Call a user's function in the way that it was written for."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from cvjax._inputs.bounds import index_past_the_end
from cvjax._inputs.labelled import (
    LabelError,
    Labels,
    has_no_position,
    has_numbers,
    is_untraceable,
    unwrapped,
    wrapped,
)


class Forgiving:
    """Calls a function on plain arrays if that works, and otherwise on labelled `Variable`s.

    Attributes:
        took_variables: Whether any result has come from a call on `Variable`s.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], labels: Labels) -> None:
        self._function, self._labels, self.took_variables = function, labels, False
        axes = [axis for each in labels.values() for axis in each]
        # JAX silently reads past the end of an array. So if any labels are numbers, always try
        # `Variable`s too: they read a label such as a year, and refuse Stan's last 1-based index.
        self._numbered, self._years = any(map(has_numbers, axes)), any(map(has_no_position, axes))

    def __call__(self, draw: PyTree) -> PyTree:
        found, error = _attempt(lambda: self._function(draw))
        if error is None and not self._numbered:
            return found
        other, problem = _attempt(lambda: self._on_variables(draw))
        if isinstance(problem, LabelError):
            raise problem
        if self._numbered:
            _require_positions(self._function if problem else self._on_variables, draw)
        if problem is None and (error or self._years):
            self.took_variables = True
            return other
        if error is None:
            return found
        # The second error is the more useful only if labels or NumPy caused the first.
        stopped = is_untraceable(error) or isinstance(
            error, TypeError | IndexError | AttributeError
        )
        assert problem is not None
        raise (
            problem
            if stopped and (is_untraceable(problem) or isinstance(problem, KeyError))
            else error
        )

    def _on_variables(self, draw: PyTree) -> PyTree:
        return unwrapped(self._function(wrapped(draw, self._labels)))


def _require_positions(function: Callable[[PyTree], PyTree], draw: PyTree) -> None:
    """Refuse an index past the end, found in a trace since `jax.numpy` returns no `Variable`."""
    trace, _ = _attempt(lambda: jax.make_jaxpr(function)(draw))
    if trace is not None and (past := index_past_the_end(trace)):
        raise LabelError(
            f"{past[0]} is out of range for an axis of {past[1]} entries counted from 0. If it is "
            "a label, index the variable itself, before any `jax.numpy` function drops its labels."
        )


def _attempt(call: Callable[[], PyTree]) -> tuple[PyTree, Exception | None]:
    try:
        return call(), None
    except Exception as error:
        return None, error
