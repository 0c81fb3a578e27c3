"""The user's own zero-mean values."""

from collections.abc import Callable

from jaxtyping import PyTree

from .._fits.base import AbstractFit
from .._fits.least_squares import LeastSquares
from .._limits import require_instance
from .._per_draw import PerDraw, given_basis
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
