"""Control functionals on the full kernel matrix."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cvjax._bases.polynomial import polynomial_basis
from cvjax._bases.regression import JoinedBasis, LinearControl
from cvjax._data.folds import (
    Folds,
    batch_sums,
    default_folds,
    fold_of_rows,
    fold_weights,
    means_without,
)
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import batches_of
from cvjax._fits.kriging import Kriging, krige
from cvjax._fits.least_squares import too_few_distinct
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._methods.blend import BlendedControl, blend, fit_weights, pick_best
from cvjax._numerics.distinct import first_occurrence
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.arrays import added_at, map_over, namespace, on_host, switch
from cvjax.kernels._stein import KernelSections, stein_kernel

_NOT_FINITE = "`kernel` gave a Stein kernel that is not finite, or not positive definite."
# With more draws than this, a factorisation is worth the threads of BLAS.
_LARGE = 2048


class Interpolant(AbstractMethod):
    """`Kernel` with no landmarks. Each integrand takes the kernel of least validation error."""

    kernels: tuple[Any, ...]
    ridge: Any
    stein_order: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    one_in_denominator: bool = eqx.field(static=True)

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        system = _KernelSystem(self, sample)
        duals, coefficients = system.each(lambda fit: (fit.dual, fit.coefficients[1:]))
        controls = [
            LinearControl(
                JoinedBasis((KernelSections(kernel, kernel.points(sample)), system.basis)),
                system.xp.concatenate([dual, trend]),
            )
            for kernel, dual, trend in zip(system.kernels, duals, coefficients)
        ]
        if len(controls) == 1:
            return Trained(controls[0], system.report(duals[0]))
        folds = default_folds(sample)
        weights = _best(system.members(folds), sample, folds)
        control = BlendedControl(tuple(controls), weights[-1])
        return Trained(control, system.report(weights[-1], chosen=True))

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        system = _KernelSystem(self, sample)
        members = system.members(folds)
        if len(self.kernels) == 1:
            held_out, training_means, mean = (member[..., 0] for member in members)
            return LeftOut(held_out, training_means, mean, system.report(mean))
        weights = _best(members, sample, folds)
        return LeftOut(*blend(*members, weights), system.report(weights[-1], chosen=True))


def _best(members: tuple[Array, Array, Array], sample: Sample, folds: Folds) -> Array:
    held_out, training_means, whole = members
    succeeded = namespace(sample).ones(whole.shape[-1], bool)
    return fit_weights(pick_best, batches_of(sample, folds), held_out, training_means, succeeded)


class _KernelSystem:
    """The equations for one sample, in which repeats are merged into their first occurrence."""

    def __init__(self, method: Interpolant, sample: Sample) -> None:
        self.method, self.sample, self.xp = method, sample, namespace(sample)
        self.kernels = [stein_kernel(k, method.stein_order, sample) for k in method.kernels]
        self.basis = polynomial_basis(sample, method.order, None)
        rows = self.xp.concatenate([sample.shifted, sample.scores], 1)
        self.first = first_occurrence(rows, sample.weights > 0)
        self.weights = added_at(0 * sample.weights, self.first, sample.weights)
        share = safe_divide(sample.weights, self.weights[self.first])[:, None]
        self.values = added_at(self.xp.zeros_like(sample.values), self.first, share * sample.values)
        if method.one_in_denominator:
            # This prior is at zero in the user's units.
            self.values += sample.centre / sample.scale

    def each(self, function: Callable[[Kriging], Any]) -> Any:
        """Apply `function` to each kernel's fit, and stack. A thread holds one matrix at a time."""
        xp, sample, method = self.xp, self.sample, self.method
        trend = xp.concatenate([xp.ones_like(sample.weights)[None], self.basis(sample)]).T
        prior = np.eye(1, trend.shape[1], dtype=trend.dtype)[0] * method.one_in_denominator
        ridge = xp.where(method.ridge >= 0, method.ridge, np.nan).astype(trend.dtype)
        noise = ridge * safe_divide(1, self.weights)
        grams = [lambda k=k: k.gram(k.points(sample)) for k in self.kernels]

        def one(index: Array) -> Any:
            gram = functools.partial(switch, index, grams)
            return function(krige(gram, trend, self.values, self.weights, noise, prior))

        large = sample.size > _LARGE
        with contextlib.nullcontext() if large else on_host():
            return map_over(
                one, xp.arange(len(grams)), work=0 if large else len(grams) * sample.size**2
            )

    def members(self, folds: Folds) -> tuple[Array, Array, Array]:
        """`leave_out` for each kernel, along the last axis."""
        found = self.each(lambda fit: self.leave_out(fit, folds))
        return jax.tree.map(lambda x: self.xp.moveaxis(x, 0, -1), found)

    def leave_out(self, fit: Kriging, folds: Folds) -> tuple[Array, Array, Array]:
        """The fields of `LeftOut`. A repeat is left out together with its first occurrence."""
        refits = fit.refits(folds)
        constants = refits.coefficients[:, 0]
        controls = self.values - refits.errors - constants[fold_of_rows(folds, self.xp)]
        shares = fold_weights(self.sample, folds)
        sums = batch_sums(self.values[self.first], self.sample, folds).sum(1)
        misfit = safe_divide(refits.misfit, 1 - shares[:, None])
        return (
            batch_sums(controls[self.first], self.sample, folds),
            means_without(sums, shares) - constants - misfit,
            self.weights @ (self.values - fit.residuals) - fit.coefficients[0],
        )

    def report(self, outcome: Array, chosen: bool = False) -> Report:
        failed = ~(outcome.sum(1) > 0) if chosen else ~self.xp.isfinite(outcome)
        distinct = (self.weights > 0).sum(dtype=np.int32)
        alarms = too_few_distinct(distinct, self.basis.size + 1), Alarm(failed.any(), _NOT_FINITE)
        return Report({"kernel": outcome.argmax(1)} if chosen else {}, alarms=alarms)
