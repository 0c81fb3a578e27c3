"""Zero-variance control variates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from cvjax._bases.given import PerDraw, given_basis
from cvjax._bases.polynomial import count_terms, polynomial_basis
from cvjax._bases.regression import Basis, JoinedBasis
from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._fits.base import AbstractFit
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.linear import AbstractLinearMethod, linear_traits
from cvjax._methods.per_integrand import PerIntegrand
from cvjax._methods.running import takes_numpy
from cvjax._methods.select import Select
from cvjax._runtime.limits import require_indices, require_instance, require_integer

_BASES = ("whitened", "standardised", "modal", "monomial")
# The most controls that `order="auto"` tries. Beyond these, a fit takes many seconds on a CPU.
_MOST_CONTROLS, _MOST_PENALISED = 1000, 5000


class Polynomial(AbstractMethod):
    """Zero-variance control variates (Assaraf and Caffarel, 1999; Mira et al., 2013).

    With s the score, the control is the second-order Stein operator of a polynomial P:

        c(x) = laplacian(P)(x) + grad(P)(x) . s(x)

    It is linear in the `comb(d + order, order) - 1` coefficients of P, which `fit` finds.

    Pick it for a target that is near Gaussian, or inside a loop, since it is the quickest method.
    On a Gaussian, least squares is exact for polynomial integrands up to the order.

    Args:
        order: The highest total degree. Zero gives the plain mean. `"auto"` takes, for each
            integrand, the order with the least validation error.
        fit: How the coefficients are found.
        subset: The flat coordinates to use. Other scores are not read, and may be NaN. A list of
            lists gives a subset for each integrand, and `"nearest"` gives each the one
            coordinate that explains it best.
        max_order: The highest order that `"auto"` tries.
        basis: The terms that a penalty acts on. `"monomial"` gives raw monomials. The others give
            Hermite polynomials of draws that are `"standardised"`, `"whitened"`, or centred near
            their mode (`"modal"`). All span the same controls. By default `Ridge` and a given
            penalty act on monomials, and a cross-validated L1 penalty on modal terms.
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
        basis: Literal["whitened", "standardised", "modal", "monomial"] | None = None,
        controls: PyTree | Callable[..., PyTree] | None = None,
    ) -> None:
        require_instance("fit", fit, AbstractFit, "LeastSquares()")
        if basis not in (None, *_BASES):
            raise ValueError(f"`basis` must be one of {_BASES}, not {basis!r}.")
        self.order = "auto" if order == "auto" else require_integer("order", order, 0)
        self.fit = fit
        self.subset = _checked_subset(subset)
        self.max_order = require_integer("max_order", max_order, 1)
        self.basis = basis or fit.traits.basis
        self.controls = None if controls is None else PerDraw(controls, "controls")

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        used = sorted({j for subset in self._subsets(dimension) for j in subset})
        if used[-1] >= dimension:
            raise ValueError(
                f"`subset` has coordinate {used[-1]}, but `draws` has only {dimension}."
            )
        return tuple(used) if self.order else ()

    @takes_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return self._expanded(sample.size, sample.dimension).train(sample, key)

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        method = self._expanded(sample.size - folds.length, sample.dimension)
        return method.leave_folds_out(sample, folds, key, whole)

    def _linear_basis(self, sample: Sample) -> Basis | None:
        return None if self.order == "auto" else self._of_order(self.order)._linear_basis(sample)

    def _expanded(self, draws: int, dimension: int) -> AbstractMethod:
        """The equivalent method that is built from `FixedPolynomial`s, with `"auto"` resolved."""
        if self.order != "auto":
            return self._of_order(self.order)
        most = _MOST_PENALISED if self.fit.traits.penalised else min(draws - 2, _MOST_CONTROLS)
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

    def check_size(self, draws: int, dimension: int) -> None:
        self.fit.check_size(draws, self._size(dimension, 1 if self.order == "auto" else self.order))

    @property
    def traits(self) -> Traits:
        subset = "" if self.subset is None else ", subset"
        name = f"Polynomial({self.order}, {type(self.fit).__name__}{subset})"
        traits = linear_traits(name, self.fit)
        # Separate subsets are mapped over in JAX.
        return dataclasses.replace(traits, compiles_itself=False) if self._separate else traits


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

    def _details(self, sample: Sample) -> dict[str, Any]:
        return {"order": np.full(sample.integrands, self.order, np.int32)}

    @property
    def traits(self) -> Traits:
        return linear_traits(f"order {self.order}", self.fit)


def _checked_subset(subset: Any) -> Any:
    if subset is None or (isinstance(subset, str) and subset == "nearest"):
        return subset
    if hasattr(subset, "__len__") and {np.ndim(entry) for entry in subset} == {1}:
        return tuple(require_indices("subset", entry) for entry in subset)
    return require_indices("subset", subset)
