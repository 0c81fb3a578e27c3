"""What a family of controls must provide."""

import abc
from collections.abc import Callable

from jaxtyping import Array

from cvjax._families.design import Design
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows

# A pytree that gives the controls at any rows: shaped (control, fold, place) if they are shared,
# and (quantity, control, fold, place) if they are each quantity's own.
ControlFunction = Callable[[Rows], Array]


class SharedFamily(abc.ABC):
    """Controls that serve every quantity."""

    @abc.abstractmethod
    def size(self, dimension: int) -> int:
        """The number of controls."""

    @abc.abstractmethod
    def find(self, design: Design) -> ControlFunction:
        """Fit the family's parameters, and return the function that evaluates its controls."""


class OwnFamily(abc.ABC):
    """Controls that each quantity has for itself.

    Each fold's field is fitted to the other folds. Shared controls already span such a field, so a
    joint fit could only use the differences between the folds' fields. Those differences depend on
    the left-out draws, and would bias the estimate. So a fitted field may join shared controls only
    once it is multiplied by a factor of mean zero.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of controls for each quantity."""

    @abc.abstractmethod
    def find(self, design: Design, responses: Responses) -> ControlFunction:
        """Fit the family's parameters, and return the function that evaluates its controls."""
