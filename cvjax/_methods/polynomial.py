"""Zero-variance control variates."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._fits.base import AbstractFit
from .._fits.least_squares import LeastSquares
from .._folds import Folds
from .._limits import require_indices, require_instance, require_integer
from .._per_draw import PerDraw, given_basis
from .._polynomial_basis import count_terms, polynomial_basis
from .._regression import Basis, JoinedBasis
from .._sample import Sample
from .base import AbstractMethod, LeftOut, Trained
from .linear import AbstractLinearMethod
from .per_integrand import PerIntegrand
from .select import Select

_BASES = ("whitened", "standardised", "monomial")


class Polynomial(AbstractMethod):
    """The second-order Stein operator of every polynomial up to an order (Mira et al., 2013).

    Pick it for a target that is near Gaussian. On a Gaussian, least squares is exact for
    polynomial integrands up to the order. There are `comb(d + order, order) - 1` controls.

    Args:
        order: The highest total degree. Zero gives the plain mean. `"auto"` takes, for each
            integrand, the order past which the validation error falls no further.
        fit: How the coefficients are found.
        subset: The flat coordinates to use. Other scores are not read, and may be NaN. A list of
            lists gives a subset for each integrand, and `"nearest"` gives each the one
            coordinate that explains it best.
        max_order: The highest order that `"auto"` tries.
        basis: The terms that a penalty acts on: raw `"monomial"` ones, or Hermite polynomials of
            the `"standardised"` or `"whitened"` draws. All span the same controls. By default
            `Ridge` and a given penalty act on monomials, and other fits on standardised terms.
        controls: More zero-mean values, as for `Controls`, to join in the same fit.
    """

    order: int | Literal["auto"] = eqx.field(static=True)
    fit: AbstractFit
    subset: Any = eqx.field(static=True)
    max_order: int = eqx.field(static=True)
    basis: str = eqx.field(static=True)
    controls: PerDraw | None

    def __init__(
        self,
        order: int | Literal["auto"] = 2,
        fit: AbstractFit = LeastSquares(),  # noqa: B008
        subset: Sequence[int] | Sequence[Sequence[int]] | Literal["nearest"] | None = None,
        *,
        max_order: int = 6,
        basis: Literal["whitened", "standardised", "monomial"] | None = None,
        controls: PyTree | Callable[..., PyTree] | None = None,
    ) -> None:
        require_instance("fit", fit, AbstractFit, "LeastSquares()")
        if basis not in (None, *_BASES):
            raise ValueError(f"`basis` must be one of {_BASES}, not {basis!r}.")
        self.order = "auto" if order == "auto" else require_integer("order", order, 0)
        self.fit = fit
        self.subset = _checked_subset(subset)
        self.max_order = require_integer("max_order", max_order, 1)
        self.basis = basis or fit._basis
        self.controls = None if controls is None else PerDraw(controls, "controls")

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        used = sorted({j for subset in self._subsets(dimension) for j in subset})
        if used[-1] >= dimension:
            raise ValueError(
                f"`subset` has coordinate {used[-1]}, but `draws` has only {dimension}."
            )
        return tuple(used) if self.order else ()

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return self._spelled_out(sample.size, sample.dimension).train(sample, key)

    def _leave_out(self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool) -> LeftOut:
        method = self._spelled_out(sample.size - folds.length, sample.dimension)
        return method._leave_out(sample, folds, key, whole)

    def _spelled_out(self, draws: int, dimension: int) -> AbstractMethod:
        """This method in terms of polynomials of one order in one set of coordinates."""
        if self.order != "auto":
            return self._of_order(self.order)
        most = self.fit._most_controls(draws)
        fitting = [q for q in range(1, self.max_order + 1) if self._size(dimension, q) <= most]
        return Select([self._of_order(order) for order in (0, *fitting)])

    def _of_order(self, order: int) -> AbstractMethod:
        fit = self.fit if order or self.controls is not None else LeastSquares()
        shared = None if self._separate else self.subset
        method = FixedPolynomial(
            order=order, fit=fit, subset=shared, basis=self.basis, controls=self.controls
        )
        if self._separate and order:
            return PerIntegrand(method, None if self.subset == "nearest" else self.subset)
        return method

    @property
    def _separate(self) -> bool:
        return self.subset is not None and not isinstance(self.subset[0], int)

    def _subsets(self, dimension: int) -> Sequence[Sequence[int]]:
        if self.subset in (None, "nearest"):
            return [(j,) for j in range(dimension)] if self.subset else [range(dimension)]
        return self.subset if self._separate else [self.subset]

    def _size(self, dimension: int, order: int) -> int:
        return count_terms(max(map(len, self._subsets(dimension))), order)

    def _check(self, draws: int, dimension: int) -> None:
        self.fit._check(draws, self._size(dimension, 1 if self.order == "auto" else self.order))

    @property
    def _error_folds(self) -> int:
        return self.fit._error_folds

    @property
    def _iterates(self) -> bool:
        return self.fit._iterates

    @property
    def _name(self) -> str:
        subset = "" if self.subset is None else ", subset"
        return f"Polynomial({self.order}, {type(self.fit).__name__}{subset})"


class FixedPolynomial(AbstractLinearMethod):
    order: int = eqx.field(static=True)
    fit: AbstractFit
    subset: tuple[int, ...] | None = eqx.field(static=True)
    basis: str = eqx.field(static=True)
    controls: PerDraw | None

    def _basis(self, sample: Sample) -> Basis:
        basis = polynomial_basis(sample, self.order, self.subset, self.basis)
        if self.controls is None:
            return basis
        return JoinedBasis((basis, given_basis(self.controls, sample)))

    def _details(self, sample: Sample) -> dict[str, Array]:
        return {"order": jnp.full(sample.integrands, self.order)}

    @property
    def _name(self) -> str:
        return f"order {self.order}"


def _checked_subset(subset: Any) -> Any:
    if subset is None or (isinstance(subset, str) and subset == "nearest"):
        return subset
    if hasattr(subset, "__len__") and {np.ndim(entry) for entry in subset} == {1}:
        return tuple(require_indices("subset", entry) for entry in subset)
    return require_indices("subset", subset)
