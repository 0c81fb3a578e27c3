"""The user's own zero-mean values."""

import dataclasses
from collections.abc import Callable

from jaxtyping import PyTree

from cvjax._bases.given import PerDraw, given_basis
from cvjax._bases.regression import Basis
from cvjax._data.sample import Sample
from cvjax._fits.base import AbstractFit
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import Traits
from cvjax._methods.linear import AbstractLinearMethod, linear_traits
from cvjax._runtime.limits import require_instance


class Controls(AbstractLinearMethod):
    """Regression on any quantities u whose mean under the target is zero (South and Sutton).

        estimate = mean(f - beta . u)

    Pick it for a discrete target, where `cvjax.controls` makes u from the chain itself, or when you
    know some expectations already. It needs no score.

    Args:
        controls: The values of u, as an array or pytree with the leading axes of the draws; or a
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
    def traits(self) -> Traits:
        traits = linear_traits(f"Controls({type(self.fit).__name__})", self.fit)
        return dataclasses.replace(traits, periodic=True)
