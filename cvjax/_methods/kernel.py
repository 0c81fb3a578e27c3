"""Kernel control variates."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cvjax._bases.polynomial import count_terms
from cvjax._data.folds import Folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.interpolant import Interpolant
from cvjax._methods.nystrom import Nystrom
from cvjax._methods.running import takes_numpy
from cvjax._methods.select import Select
from cvjax._runtime.limits import require_indices, require_integer, require_memory, require_number
from cvjax.kernels import Gaussian, InverseMultiquadric, Matern, RationalQuadratic
from cvjax.kernels._stein import require_kernel

KernelFunction = Callable[[Array, Array], Array]
_RADIAL = Gaussian, InverseMultiquadric, Matern, RationalQuadratic


class Kernel(AbstractMethod):
    """Control functionals (Oates et al., 2017), and semi-exact ones (South et al., 2022).

    Applying a Stein operator to both arguments of a kernel gives k0, which has mean zero in each
    argument. Let K[i, j] = k0(x_i, x_j), and let P hold a column of ones and the polynomial
    controls. The estimate is the first entry of the generalised least-squares coefficients

        b = inv(P' inv(K) P) P' inv(K) f,

    which for `order=0` is `1' inv(K) f / 1' inv(K) 1`.

    Pick it for smooth integrands in up to about ten dimensions, where its error can fall faster
    than that of a fixed polynomial. The full matrix takes time n^3 and memory n^2.

    By default the fit passes through each distinct draw, so it only matters whether a draw's weight
    is zero. The weights' sizes matter in a fit with a `ridge` or with `landmarks`, and in every
    average of residuals.

    Args:
        kernel: One of `cvjax.kernels`, any smooth positive definite `k(x, y)` of flat draws, or a
            list to choose from for each integrand. The default is `InverseMultiquadric()`.
        stein_order: The order of the Stein operator, 1 or 2.
        order: Polynomial controls up to this order are fitted with no penalty.
        landmarks: Use the Nystrom approximation, with kernels centred on only some draws. Give
            their number, or their indices among the draws that are used for the fit.
        ridge: The penalty on the squared kernel norm, added to the mean squared error. By default,
            the matrix gets the least ridge that lets it factorise.
        one_in_denominator: Shrink the estimate towards zero as the original paper does.
    """

    kernels: tuple[Any, ...]
    ridge: Any
    stein_order: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    landmarks: int | tuple[int, ...] | None = eqx.field(static=True)
    one_in_denominator: bool = eqx.field(static=True)

    def __init__(
        self,
        kernel: KernelFunction | Sequence[KernelFunction] | None = None,
        stein_order: int = 2,
        order: int = 0,
        landmarks: int | Sequence[int] | np.ndarray | None = None,
        *,
        ridge: Any = None,
        one_in_denominator: bool = False,
    ) -> None:
        kernel = InverseMultiquadric() if kernel is None else kernel
        self.kernels = tuple(kernel) if isinstance(kernel, list | tuple) else (kernel,)
        for each in self.kernels or [kernel]:
            require_kernel(each, stein_order)
        self.ridge = 0.0 if ridge is None else require_number("ridge", ridge)
        self.stein_order, self.order = stein_order, require_integer("order", order, 0)
        if isinstance(landmarks, numbers.Number):
            self.landmarks = require_integer("landmarks", landmarks, 1)
        else:
            self.landmarks = None if landmarks is None else require_indices("landmarks", landmarks)
        if one_in_denominator and (order or landmarks is not None):
            raise ValueError("`one_in_denominator` needs `order=0` and no `landmarks`.")
        self.one_in_denominator = bool(one_in_denominator)

    @takes_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return self._expanded(sample.size, sample.dimension).train(sample, key)

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        method = self._expanded(sample.size - folds.length, sample.dimension)
        return method.leave_folds_out(sample, folds, key, whole)

    def _expanded(self, draws: int, dimension: int) -> AbstractMethod:
        LeastSquares().check_size(draws, count_terms(dimension, self.order))
        shared = self.ridge, self.stein_order, self.order
        if self.landmarks is None:
            return Interpolant(self.kernels, *shared, self.one_in_denominator)
        methods = tuple(Nystrom(kernel, *shared, self.landmarks) for kernel in self.kernels)
        return methods[0] if len(methods) == 1 else _BestKernel(methods)

    def check_size(self, draws: int, dimension: int) -> None:
        terms = count_terms(dimension, self.order)
        LeastSquares().check_size(draws, terms)
        if self.landmarks is None:
            advice = "Pass `landmarks=500` for the Nystrom approximation."
            require_memory(5 * draws**2, f"A kernel matrix of {draws:,} draws", advice)
        else:
            count = self.landmarks if isinstance(self.landmarks, int) else len(self.landmarks)
            size = min(count, draws) + terms
            require_memory(64 * size**2, f"A fit of {count:,} landmarks", "Use fewer `landmarks`.")

    @property
    def traits(self) -> Traits:
        kernel = getattr(self.kernels[0], "function", self.kernels[0])
        name = getattr(kernel, "__name__", type(kernel).__name__)
        parts = [name if len(self.kernels) == 1 else f"best of {len(self.kernels)}"]
        parts += [f"order {self.order}"] * bool(self.order)
        parts += ["Nystrom"] * (self.landmarks is not None)
        # The full matrix of our radial kernels is written for NumPy too.
        closed = self.landmarks is None and all(type(x) in _RADIAL for x in self.kernels)
        return Traits(f"Kernel({', '.join(parts)})", compiles_itself=closed)


class _BestKernel(Select):
    def _details(self, reports: list[Report], weights: Array) -> dict[str, Array]:
        return {"kernel": weights.argmax(1)}
