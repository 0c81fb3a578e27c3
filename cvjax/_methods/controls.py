"""The user's own zero-mean values."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._fits.base import AbstractFit
from .._fits.least_squares import LeastSquares
from .._limits import require_instance
from .._linalg import divide, locate
from .._per_draw import PerDraw
from .._regression import Basis
from .._sample import Sample
from .linear import AbstractLinearMethod


class Controls(AbstractLinearMethod):
    """Any quantities whose mean under the target is known to be zero. It needs no score.

    Args:
        controls: Their values, an array or pytree with the leading axes of the draws; or a
            function `controls(draw)` or `controls(draw, score)` that gives them.
        fit: How the coefficients are found.
    """

    controls: PerDraw
    fit: AbstractFit

    def __init__(
        self,
        controls: PyTree | Callable[..., PyTree],
        fit: AbstractFit = LeastSquares(),  # noqa: B008
    ) -> None:
        require_instance("fit", fit, AbstractFit, "LeastSquares()")
        self.controls = PerDraw(controls, "controls")
        self.fit = fit

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        return ()

    def _basis(self, sample: Sample) -> Basis:
        return given_basis(self.controls, sample)

    @property
    def _name(self) -> str:
        return f"Controls({type(self.fit).__name__})"


class GivenBasis(Basis):
    controls: PerDraw = eqx.field(static=True)
    unit: Float[Array, " p"]

    @property
    def size(self) -> int:
        return len(self.unit)

    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        return (self.controls.read(rows) * self.unit).T


def given_basis(controls: PerDraw, sample: Sample) -> GivenBasis:
    """The controls at unit spread, so that their squares stay in range."""
    return GivenBasis(controls, divide(1, locate(controls.read(sample), sample.weights)[1]))
