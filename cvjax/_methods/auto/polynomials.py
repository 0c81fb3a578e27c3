"""Polynomial members. Their bases are nested, so one factorisation serves every order."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.polynomial import FieldBasis, count_terms, polynomial_basis
from cvjax._bases.regression import Basis, LinearControl
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._methods.auto.shared import Fits, Study
from cvjax._numerics.lapack import solve_lower
from cvjax._numerics.linalg import epsilon, jittered_cholesky, safe_divide, safe_sqrt

MOST_ROWS = 8192
_MOST_CONTROLS = 1024
_HIGHEST_ORDER = 6
_ORDERS = 3


def affordable(rows: int, dimension: int) -> dict[int, int]:
    """The number of controls of the highest few orders that `rows` can fit."""
    most = min(rows // 3, _MOST_CONTROLS)
    fields = {q: _count_fields(dimension, q) for q in range(2, _HIGHEST_ORDER + 1)}
    sizes = {q: size for q, size in fields.items() if size <= most}
    if not sizes and count_terms(dimension, 2) <= most:
        sizes = {2: count_terms(dimension, 2)}
    if dimension <= min(0.7 * rows, 2 * _MOST_CONTROLS):
        sizes = {1: dimension} | sizes
    return dict(list(sizes.items())[-_ORDERS:])


def _count_fields(dimension: int, order: int) -> int:
    return dimension * math.comb(dimension + order - 1, dimension)


class Polynomials(eqx.Module):
    """Least squares on all polynomial vector fields or, if they are too many, on gradients."""

    basis: Basis
    rows: Sample
    design: Float[Array, "n p"]
    sums: Float[Array, "folds batches p"]
    sizes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, study: Study, frame: Whitening, sizes: dict[int, int]) -> None:
        self.rows, _ = study.few(MOST_ROWS)
        self.sizes, order = tuple(sizes.items()), max(sizes)
        if sizes[order] == _count_fields(self.rows.dimension, order):
            self.basis = FieldBasis(frame, order)
        else:
            self.basis = polynomial_basis(self.rows, order, None, "standardised")
        self.design = self.basis(self.rows).T
        self.sums = study.sums(lambda rows: self.basis(rows).T, self.design)

    @property
    def names(self) -> list[str]:
        return [f"order {order}" for order, _ in self.sizes]

    def fit(self, study: Study, responses: Float[Array, "n r"]) -> tuple[Fits, Array]:
        """Also the coefficients of each member's fit to all folds."""
        weights, (_, folds) = self.rows.weights, study.few(MOST_ROWS)
        unit = safe_divide(1, safe_sqrt(jax.lax.stop_gradient(weights @ self.design**2)))
        # Centred, a control that is constant cannot compete with the intercept.
        centred = (self.design - jax.lax.stop_gradient(weights @ self.design)) * unit
        design = jnp.concatenate([jnp.ones_like(weights)[:, None], centred], 1)
        gram, cross = (design.T * weights) @ design, (design.T * weights) @ responses
        probes = jnp.concatenate([_and_zero(self.sums), study.means(self.sums)[:, None]], 1)
        probes = jnp.pad(probes * unit, ((0, 0), (0, 0), (1, 0)))
        nested = np.arange(len(gram)) <= np.array(self.sizes)[:, 1:]
        ridge = 4 * len(gram) ** 0.5 * epsilon(gram)

        def without(_: tuple, fold: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
            index, real, probe = fold
            weighted = design[index].T * (weights[index] * real)
            factor, _ridge = jittered_cholesky(gram - weighted @ design[index], ridge)
            both = jnp.concatenate([probe.T, cross - weighted @ responses[index]], 1)
            probe, solved = jnp.split(solve_lower(factor, both), [len(probe)], 1)
            return (factor, solved), (probe.T * nested[:, None]) @ solved

        index, real = map(_and_zero, folds.index())
        (factor, solved), sums = jax.lax.scan(without, (gram, cross), (index, real, probes))
        whole = jnp.stack(
            [solve_lower(factor, solved * kept[:, None], transpose=True) for kept in nested]
        )
        sums = jnp.moveaxis(sums, 1, 0)
        return Fits(sums[:, :-1, :-1], sums[:, :, -1]), whole[:, 1:] * unit[:, None]

    def control(self, coefficients: Float[Array, "m p k"]) -> list[LinearControl]:
        return [LinearControl(self.basis, coefficients.sum(0))]


def _and_zero(folds: Array | np.ndarray) -> Array:
    """One more fold, which is empty."""
    return jnp.pad(folds, [(0, 1)] + [(0, 0)] * (folds.ndim - 1))
