"""Kernel regression around a linear trend, with every leave-one-fold-out fit from one factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cvjax._data.folds import Folds
from cvjax._numerics import host
from cvjax._numerics.lapack import cholesky, invert_lower, qr, solve_lower, solve_positive
from cvjax._numerics.linalg import epsilon, least_ridge, safe_divide, safe_sqrt
from cvjax._runtime.arrays import constant, namespace, record, stacked_in_parallel, with_diagonal

# In JAX, a triangular inverse skips its zeros in groups of about this many columns. Each group
# copies part of the factor, so there are few.
_GROUP, _MOST_GROUPS = 250, 4


class Refits(NamedTuple):
    """For the fit without each fold: its errors on that fold, and its trend's coefficients.

    Attributes:
        misfit: The weighted sum of that fit's residuals on the folds that it saw.
    """

    errors: Float[Array, "n k"]
    coefficients: Float[Array, "folds q k"]
    misfit: Float[Array, "folds k"]


@record
class Kriging:
    """The fit `gram @ dual + trend @ coefficients` to `values`.

    With K the Gram matrix at unit diagonal plus noise, `factor` is its Cholesky factor L, and
    `directions` is `inv(K) @ trend @ lift`, where `lift @ lift.T = inv(trend.T @ inv(K) @ trend)`.
    `basis` is `L.T @ directions`, the trend made orthonormal. With Q the precision once the trend
    is taken out, `dual` is Q times the values, and `pull` is Q times `weights * noise`.
    """

    dual: Float[Array, "n k"]
    coefficients: Float[Array, "q k"]
    weights: Float[Array, " n"]
    noise: Float[Array, " n"]
    pull: Float[Array, "n 1"]
    unit: Float[Array, "n 1"]
    factor: Float[Array, "n n"]
    basis: Float[Array, "n q"]
    directions: Float[Array, "n q"]
    lift: Float[Array, "q q"]

    @property
    def residuals(self) -> Float[Array, "n k"]:
        return self.noise[:, None] * self.dual

    def refits(self, folds: Folds) -> Refits:
        """Leave out each fold b, with no new factorisation (Dubrule, 1983).

        The errors on fold b solve Q[b, b] e_b = dual[b]. Subtracting e_b from the values gives the
        dual `dual - Q[:, b] e_b`. That is zero on b, so it is the fit without b. With NumPy arrays,
        this overwrites `factor`.
        """
        xp, (rows, real) = namespace(self), folds.index()
        directions = self.directions[rows]
        inverse = _inverse_blocks_in_place if xp is np else _inverse_blocks
        blocks = inverse(self.factor, folds) - directions @ directions.mT
        identity = np.eye(folds.length, dtype=blocks.dtype)
        blocks = xp.where(real[:, None] & real[..., None], blocks, identity)
        dual, pull = (safe_divide(x, self.unit)[rows] for x in (self.dual, self.pull))
        errors = solve_positive(blocks, dual * real[..., None])
        flat = errors.reshape(-1, errors.shape[-1])[np.flatnonzero(real)]
        return Refits(
            safe_divide(flat, self.unit),
            self.coefficients - self.lift @ (directions.mT @ errors),
            self.weights @ self.residuals - (pull * errors).sum(1),
        )

    def root_of_precision(self) -> Float[Array, "n n"]:
        """H = (I - basis basis') inv(L), so that Q = H' H at unit diagonal.

        Q is also inv(K) - directions directions', but that difference loses twice the digits.
        """
        inverse = invert_lower(self.factor)
        return inverse - self.basis @ (self.basis.T @ inverse)


def krige(
    gram: Callable[[], Float[Array, "n n"]],
    trend: Float[Array, "n q"],
    values: Float[Array, "n k"],
    weights: Float[Array, " n"],
    noise: Float[Array, " n"],
    prior: Float[Array, " q"] | float = 0.0,
) -> Kriging:
    """Fit the rows that have weight. The diagonal gets `noise`, plus any ridge that rounding needs.

    `gram` must build a new matrix, or its upper triangle, since NumPy factorises it in place.
    `prior` is the precision of a prior at zero for the trend's coefficients.
    """
    xp, size, active = namespace(values, noise), len(values), weights > 0

    def attempt(ridge: Array) -> tuple[Array, tuple[Array, Array]]:
        matrix = constant(gram())
        total = xp.diagonal(matrix) + noise
        unit = xp.where(active, safe_divide(1, xp.sqrt(total)), 0)
        matrix *= unit
        matrix *= unit[:, None]
        ones = xp.where(unit > 0, total * unit**2, 1)
        return cholesky(with_diagonal(matrix, ones + ridge), overwrite=True), (total, unit[:, None])

    # Rounding moves the eigenvalues of a matrix with entries near 1 by up to about this.
    rounding = xp.asarray(size * epsilon(trend), trend.dtype)
    like = xp.broadcast_to(rounding, (size, size))
    factor, ridge, (total, unit) = least_ridge(attempt, rounding, like)
    noise = (noise + ridge * total) * active
    # No rounding explains so large a ridge: the kernel is not positive definite.
    values = xp.where(ridge < 1000 * rounding, values, np.nan)
    both = solve_lower(factor, unit * xp.column_stack([trend, weights * noise, values]))
    design, response = xp.split(both, [trend.shape[1]], 1)

    # QR, since the normal equations would square the condition number of the trend.
    norms = safe_sqrt((design**2).sum(0) + prior)
    floor = xp.sqrt(prior + xp.where(norms > 0, 100 * epsilon(trend) * norms, 1) ** 2)
    basis, upper = qr(xp.concatenate([design, xp.diag(floor)]))
    basis, lift = basis[:size], invert_lower(upper.T).T
    explained = basis.T @ response
    both = xp.concatenate([basis, response - basis @ explained], 1)
    both = solve_lower(factor, both, transpose=True)
    directions, pull, dual = xp.split(both, [trend.shape[1], trend.shape[1] + 1], 1)
    fit = unit * dual, lift @ explained[:, 1:], weights, noise, unit * pull
    return Kriging(*fit, unit, factor, basis, directions, lift)


def _inverse_blocks(factor: Float[Array, "n n"], folds: Folds) -> Float[Array, "folds m m"]:
    """Each fold's diagonal block of the inverse of `factor @ factor.T`.

    Column j of `inv(factor)` is zero above row j, so later groups of columns solve smaller systems.
    """
    xp, (rows, _) = namespace(factor), folds.index()
    groups = np.array_split(rows, min(folds.count, max(len(factor) // _GROUP, 1), _MOST_GROUPS))

    def blocks(group: np.ndarray) -> Array:
        start = group[0, 0]
        axes = group.ravel()[:, None] == xp.arange(start, len(factor))
        # The transposes are the layouts that LAPACK wants, so they cost nothing.
        columns = solve_lower(factor.T[start:, start:].T, axes.astype(factor.dtype).T)
        columns = columns.T.reshape(*group.shape, -1)
        return columns @ columns.mT

    return xp.concatenate([blocks(group) for group in groups])


def _inverse_blocks_in_place(factor: Any, folds: Folds) -> Any:
    """`_inverse_blocks`, by LAPACK's triangular inverse, which XLA lacks."""
    inverse = host.invert_lower(factor, overwrite=True)
    starts = folds.starts

    def block(fold: int) -> Any:
        start, stop = starts[fold : fold + 2]
        columns, m = inverse[start:, start:stop], stop - start
        columns[:m] = np.tril(columns[:m])
        return np.pad(columns.T @ columns, (0, folds.length - m))

    return stacked_in_parallel(block, folds.count, inverse.size)
