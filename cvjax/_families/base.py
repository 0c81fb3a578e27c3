"""What a family of controls must provide."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxtyping import Array

from cvjax._families.rows import Rows

if TYPE_CHECKING:
    from cvjax._families.study import Quantities, Study

# A pytree that gives the controls at any rows: shaped (control, fold, place) if they are shared,
# and (quantity, control, fold, place) if they are each quantity's own.
ControlFunction = Callable[[Rows], Array]


class SharedFamily(abc.ABC):
    """Controls that serve every quantity."""

    @abc.abstractmethod
    def size(self, dimension: int) -> int:
        """The number of controls."""

    @abc.abstractmethod
    def find(self, study: "Study") -> ControlFunction:
        """Choose the parameters."""


class OwnFamily(abc.ABC):
    """Controls that each quantity has for itself.

    A fitted field differs from fold to fold, and each version has seen the other folds. Shared
    controls hold such a field already, so beside them only those differences would count, and they
    betray the left-out draws. So what is joined with shared controls has factors of mean zero. For
    the same reason no family splits a fitted field into its shift and its stretch: the errors of
    the two cancel in the whole, and a fit that can weigh them apart is biased by several errors.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of controls for each quantity."""

    @abc.abstractmethod
    def find(self, quantities: "Quantities") -> ControlFunction:
        """Choose the parameters."""
