"""Kernel regression around a linear trend, with every leave-one-fold-out fit from one factor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.folds import Folds
from cvjax._numerics.lapack import invert_lower, qr, solve_lower, solve_positive
from cvjax._numerics.linalg import epsilon, jittered_cholesky, safe_divide, safe_sqrt
from cvjax._runtime.arrays import added_at, namespace, record, with_diagonal

# A triangular inverse skips its zeros in groups of about this many columns. Each group copies part
# of the factor, so there are few.
_GROUP, _MOST_GROUPS = 250, 4


class Refits(NamedTuple):
    """For the fit without each fold: its errors on that fold, and its trend's coefficients."""

    errors: Float[Array, "n k"]
    coefficients: Float[Array, "folds q k"]


@record
class Kriging:
    """The fit `gram @ dual + trend @ coefficients` to `values`.

    With K the Gram matrix at unit diagonal plus noise, `factor` is its Cholesky factor L, and
    `directions` is `inv(K) @ trend @ lift`, where `lift @ lift.T = inv(trend.T @ inv(K) @ trend)`.
    `basis` is `L.T @ directions`, the trend made orthonormal.
    """

    dual: Float[Array, "n k"]
    coefficients: Float[Array, "q k"]
    noise: Float[Array, " n"]
    unit: Float[Array, "n 1"]
    factor: Float[Array, "n n"]
    basis: Float[Array, "n q"]
    directions: Float[Array, "n q"]
    lift: Float[Array, "q q"]

    @property
    def residuals(self) -> Float[Array, "n k"]:
        return self.noise[:, None] * self.dual

    def refits(self, folds: Folds, blocks: Float[Array, "folds m m"]) -> Refits:
        """Leave out each fold b, with no new factorisation (Dubrule, 1983).

        With Q the precision once the trend is taken out, the errors there solve Q[b, b] e_b =
        dual[b]. Taking e_b from the values gives a fit whose dual is zero on b: that without it.
        """
        rows, real = folds.index()
        errors = _solve_blocks(blocks, safe_divide(self.dual, self.unit)[rows], folds)
        coefficients = self.coefficients - self.lift @ (self.directions[rows].mT @ errors)
        flat = errors.reshape(-1, errors.shape[-1])[np.flatnonzero(real)]
        return Refits(safe_divide(flat, self.unit), coefficients)

    def dual_weights(
        self, probes: Float[Array, "fits c n"], folds: Folds, blocks: Float[Array, "folds m m"]
    ) -> Float[Array, "fits c n"]:
        """What to multiply values by for `probes @ dual`, without each fold and, last, with all.

        Without fold b, the map from values to their dual is Q - Q[:, b] inv(Q[b, b]) Q[b, :].
        """
        (rows, _), size, fold = folds.index(), len(self.unit), np.arange(folds.count)[:, None]
        image = self._precision_times(probes.reshape(-1, size).T * self.unit)
        errors = _solve_blocks(blocks, image.reshape(size, len(probes), -1)[rows, fold], folds)
        zeros = namespace(errors).zeros((size, *probes.shape[:2]), probes.dtype)
        spread = added_at(zeros, (rows, fold), errors)
        weights = (image - self._precision_times(spread.reshape(size, -1))) * self.unit
        return weights.T.reshape(probes.shape)

    def _precision_times(self, right: Float[Array, "n r"]) -> Float[Array, "n r"]:
        """At unit diagonal, Q = inv(L)' (I - basis basis') inv(L).

        That equals inv(K) - directions directions', but there the difference loses twice the
        digits, and in float32 a constant in the values then leaks into the fit.
        """
        whitened = solve_lower(self.factor, right)
        rest = whitened - self.basis @ (self.basis.T @ whitened)
        return solve_lower(self.factor, rest, transpose=True)

    def root_of_precision(self) -> Float[Array, "n n"]:
        """H = (I - basis basis') inv(L), so that Q = H' H at unit diagonal."""
        inverse = invert_lower(self.factor)
        return inverse - self.basis @ (self.basis.T @ inverse)

    def blocks(self, folds: Folds) -> Float[Array, "folds m m"]:
        """Each Q[b, b] at unit diagonal, and the identity in a short fold's padding."""
        rows, real = folds.index()
        directions = self.directions[rows]
        blocks = _inverse_blocks(self.factor, folds) - directions @ directions.mT
        identity = np.eye(folds.length, dtype=blocks.dtype)
        return namespace(blocks).where(real[:, None] & real[..., None], blocks, identity)


def krige(
    gram: Float[Array, "n n"],
    trend: Float[Array, "n q"],
    values: Float[Array, "n k"],
    active: Bool[Array, " n"],
    noise: Float[Array, " n"],
    prior: Float[Array, " q"] | float = 0.0,
) -> Kriging:
    """Fit the `active` rows. `noise` is added to the diagonal, and more if rounding needs it.

    `prior` is the precision of a prior at zero for the trend's coefficients.
    """
    xp, size = namespace(gram), len(gram)
    total = xp.diagonal(gram) + noise
    unit = xp.where(active, safe_divide(1, xp.sqrt(total)), 0)[:, None]
    ones = xp.where(unit > 0, total[:, None] * unit**2, 1)
    scaled = unit * gram
    scaled *= unit.T
    scaled = with_diagonal(scaled, ones[:, 0])
    # Rounding moves the eigenvalues of a matrix with entries near 1 by up to about this.
    factor, ridge = jittered_cholesky(scaled, size * epsilon(gram))
    # No rounding explains so large a ridge: the kernel is not positive definite.
    values = xp.where(ridge < 1000 * size * epsilon(gram), values, np.nan)
    both = solve_lower(factor, unit * xp.concatenate([trend, values], 1))
    design, response = xp.split(both, [trend.shape[1]], 1)

    # QR, since the normal equations would square the condition number of the trend.
    norms = safe_sqrt((design**2).sum(0) + prior)
    floor = xp.sqrt(prior + xp.where(norms > 0, 100 * epsilon(gram) * norms, 1) ** 2)
    basis, upper = qr(xp.concatenate([design, xp.diag(floor)]))
    basis, lift = basis[:size], invert_lower(upper.T).T
    explained = basis.T @ response
    both = xp.concatenate([basis, response - basis @ explained], 1)
    both = solve_lower(factor, both, transpose=True)
    directions, dual = xp.split(both, [trend.shape[1]], 1)
    noise = (noise + ridge * total) * active
    return Kriging(unit * dual, lift @ explained, noise, unit, factor, basis, directions, lift)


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


def _solve_blocks(blocks: Array, right: Float[Array, "folds m r"], folds: Folds) -> Array:
    return solve_positive(blocks, right * folds.index()[1][..., None])
