"""What an estimand must provide.

An estimand is a smooth function of a few expectations, or the root of one. It says which
integrands it needs, and makes its answers and their errors from the means of those.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._inputs.derivatives import Calculus
from cvjax._inputs.quantities import Quantities


def unchanged(values: Array) -> Array:
    return values


class Integrands(NamedTuple):
    """A sample of what to average, and whatever else `answers` will need.

    Attributes:
        smooth: The map from the quantities' values to the integrands, if it is smooth.
        leading: The map from the quantities' values to the functions whose derivatives choose the
            default's controls.
        below: If the integrands indicate that quantities are at or below thresholds, the sample of
            those quantities and the thresholds.
    """

    sample: Sample
    kinds: Kinds
    state: Any = None
    smooth: Callable[[Array], Array] | None = None
    leading: Callable[[Array], Array] | None = None
    below: tuple[Sample, Float[Array, "k levels"]] | None = None


class Units(NamedTuple):
    """An answer a stands for `origin + unit * a`, and its error is at least `floor`.

    Each is None, or broadcasts against the answers' shape (rows, columns).
    """

    origin: Float[np.ndarray, "..."] | None = None
    unit: Float[np.ndarray, "..."] | None = None
    floor: Float[Array, "..."] | None = None


class AbstractEstimand(eqx.Module):
    """Something to estimate. Its answers form a table, usually with a row for each quantity."""

    # An infinite value that a quantity may take.
    allowed: ClassVar[float | None] = None

    @abc.abstractmethod
    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        """The integrands to average, made from the quantities' `values`, which are finite."""

    @abc.abstractmethod
    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        """The answers, made from the means of the integrands in their standard units."""

    @abc.abstractmethod
    def units(self, quantities: Quantities) -> Units:
        """How to undo, in float64, what was done to the quantities on the host."""

    def names(self, rows: list[str]) -> list[str]:
        """What messages call each answer, from the names of the rows."""
        return rows


def column(array: Any) -> Any:
    """Reshape a value for each row into a column. None stays None."""
    return None if array is None else array[:, None]
