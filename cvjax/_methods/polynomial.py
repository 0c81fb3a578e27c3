"""Zero-variance control variates."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from .._fits.base import AbstractFit
from .._fits.least_squares import LeastSquares
from .._limits import require_instance, require_integer
from .._polynomial_basis import count_terms, polynomial_basis
from .._regression import Basis
from .._sample import Sample
from .linear import AbstractLinearMethod


class Polynomial(AbstractLinearMethod):
    """The second-order Stein operator of every polynomial up to an order (Mira et al., 2013).

    Pick it for a target that is near Gaussian. On a Gaussian, least squares is exact for
    polynomial integrands up to the order. There are `comb(d + order, order) - 1` controls.

    Args:
        order: The highest total degree. Zero gives the plain mean.
        fit: How the coefficients are found.
        subset: The flat coordinates to use. Other scores are not read, and may be NaN.
    """

    order: int = eqx.field(static=True)
    fit: AbstractFit
    subset: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        order: int = 2,
        fit: AbstractFit = LeastSquares(),  # noqa: B008
        subset: Sequence[int] | None = None,
    ) -> None:
        require_instance("fit", fit, AbstractFit, "LeastSquares()")
        self.order = require_integer("order", order, 0)
        self.fit = fit
        self.subset = None if subset is None else _coordinates(subset)

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        if self.subset is not None and max(self.subset) >= dimension:
            raise ValueError(
                f"`subset` has coordinate {max(self.subset)}, but `draws` has only {dimension}."
            )
        return (self.subset or tuple(range(dimension))) if self.order else ()

    def _basis(self, sample: Sample) -> Basis:
        return polynomial_basis(sample, self.order, self.subset, self.fit._basis)

    def _check(self, draws: int, dimension: int) -> None:
        self.fit._check(draws, count_terms(len(self.scored_coordinates(dimension)), self.order))

    @property
    def _name(self) -> str:
        return f"Polynomial({self.order}, {type(self.fit).__name__})"


def _coordinates(subset: Sequence[int]) -> tuple[int, ...]:
    array = np.asarray(subset)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iu" or array.min() < 0:
        raise ValueError(f"`subset` must list flat coordinates, from 0 up, not {subset!r}.")
    if len(set(array.tolist())) < len(array):
        raise ValueError(f"`subset` repeats a coordinate: {subset!r}.")
    return tuple(array.tolist())
