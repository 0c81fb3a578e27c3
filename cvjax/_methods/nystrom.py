"""Control functionals centred on a few landmarks, in time linear in the number of draws."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cvjax._bases.polynomial import polynomial_basis, stein_polynomials
from cvjax._bases.regression import Basis, JoinedBasis, LinearControl, Moments, Regression
from cvjax._data.folds import Folds, default_folds, fold_weights
from cvjax._data.sample import Sample, map_rows
from cvjax._fits.base import Solution
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._methods.linear import apply_fits
from cvjax._numerics.distinct import first_occurrence
from cvjax._numerics.lapack import solve_lower
from cvjax._numerics.linalg import (
    epsilon,
    jittered_cholesky,
    safe_divide,
    safe_sqrt,
    solve_semidefinite,
)
from cvjax.kernels._stein import KernelSections, stein_kernel


class Nystrom(AbstractMethod):
    kernel: Any
    ridge: Any
    stein_order: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    landmarks: int | tuple[int, ...] = eqx.field(static=True)

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        system = _NystromSystem(self, sample)
        moments = system.regression.summarise(default_folds(sample, 2)).moments.total()
        return Trained(LinearControl(system.regression.basis, system.solve(moments, system.usable)))

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        system = _NystromSystem(self, sample)
        summary = system.regression.summarise(folds)
        # A control centred on a draw depends on that draw, so it is left out with its fold.
        elsewhere = folds.labels()[system.rows] != jnp.arange(folds.count + 1)[:, None]
        fits = summary.moments.map_training_sets(system.solve, system.usable & elsewhere)
        return apply_fits(Solution(fits), summary.batch_sums, fold_weights(sample, folds))

    def _rows(self, sample: Sample) -> Int[Array, " m"]:
        if isinstance(self.landmarks, tuple):
            if max(self.landmarks) >= sample.size:
                raise ValueError(
                    f"`landmarks` has row {max(self.landmarks)}, but the fit uses only "
                    f"{sample.size} draws."
                )
            return jnp.array(self.landmarks)
        return spread_by_weight(sample, min(self.landmarks, sample.size))


def spread_by_weight(sample: Sample, count: int) -> Int[Array, " count"]:
    """Rows at even steps of cumulative weight."""
    if not sample.weighted:
        return jnp.asarray(Folds(sample.size, count).starts[:-1])
    totals = jnp.cumsum(sample.weights)
    return jnp.searchsorted(totals, (jnp.arange(count) + 0.5) / count * totals[-1])


class KernelFeatures(Basis):
    sections: KernelSections
    whitener: Float[Array, "m m"]

    @property
    def size(self) -> int:
        return len(self.whitener)

    def __call__(self, rows: Sample) -> Float[Array, "m n"]:
        return self.whitener @ self.sections(rows)


def whiten(gram: Float[Array, "m m"], kept: Bool[Array, " m"]) -> tuple[Array, Array]:
    """The map to features that are orthonormal in the kernel's norm, and its inverse."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    unit = safe_divide(1, safe_sqrt(jnp.diagonal(gram))) * kept
    scaled = jnp.where(identity > 0, 1, unit[:, None] * gram * unit)
    factor, _ = jittered_cholesky(scaled, len(gram) * epsilon(gram))
    return solve_lower(factor, identity) * unit, safe_divide(factor, unit[:, None])


class _NystromSystem:
    def __init__(self, method: Nystrom, sample: Sample) -> None:
        self.ridge, self.rows = method.ridge, method._rows(sample)
        landmarks = map_rows(lambda array: array[self.rows], sample)
        present = landmarks.weights > 0
        first = first_occurrence(landmarks.shifted, present)
        self.usable = present & (first == jnp.arange(len(first)))
        kernel = stein_kernel(method.kernel, method.stein_order, sample)
        centres = kernel.points(landmarks)
        self.gram = kernel(centres, centres)
        whitener, self.colour = whiten(self.gram, self.usable)
        position, drift = centres.position.T * kernel.scale, centres.score.T / kernel.scale
        terms = stein_polynomials(position, drift, jnp.ones_like(drift[:, 0]), method.order, False)
        self.trend = jnp.concatenate([jnp.ones_like(self.gram[:1]), terms]).T
        self.trend *= jnp.linalg.norm(sample.weights)
        features = KernelFeatures(KernelSections(kernel, centres), whitener)
        basis = JoinedBasis((features, polynomial_basis(sample, method.order, None)))
        self.regression = Regression(basis, sample)

    def solve(self, moments: Moments, kept: Bool[Array, " m"]) -> Float[Array, "p k"]:
        """Least squares on the `kept` landmarks (South et al., 2022).

        As in the full system, the kernel part is asked to be orthogonal to the trend.
        """
        count, terms = self.trend.shape
        whitener, _ = whiten(self.gram, kept)
        change = block_diag(whitener @ self.colour, jnp.eye(terms - 1, dtype=whitener.dtype))
        gram, cross = moments.covariances()
        ridge = jnp.where(self.ridge >= 0, self.ridge, jnp.nan).astype(gram.dtype)
        overlap = whitener @ self.trend
        penalty = overlap @ overlap.T + ridge * jnp.eye(count, dtype=gram.dtype)
        gram = (change @ gram @ change.T).at[:count, :count].add(penalty)
        return change.T @ solve_semidefinite(gram, change @ cross)
