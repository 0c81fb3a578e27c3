"""A joint fit of shared controls and each quantity's own, without each fold in turn.

The shared controls are factorised once. The residual of any column x on them is e = Q x, for a
symmetric matrix Q. By the theorem of Frisch and Waugh (1933), the joint fit is then a small
regression of the target's residual on the own controls' residuals, with the products x' Q y.

Leaving out fold b needs no new factorisation. The errors on that fold are inv(Q_bb) e_b, and

    the product without fold b  =  x' Q y - (Q x)_b' inv(Q_bb) (Q y)_b.

Rows lie along the last two axes, as (fold, place). Fit b leaves out fold b, and the last fit leaves
out nothing.
"""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.regression import gram, long_gram
from cvjax._fits.kriging import Kriging
from cvjax._numerics.lapack import solve_among, solve_lower, solve_positive
from cvjax._numerics.linalg import epsilon, jittered_cholesky, safe_divide, safe_sqrt
from cvjax._runtime.arrays import map_over, namespace, with_dtype

# With more entries than this in the shared design, NumPy projects own controls in float32, which
# takes half the time. That rounds their coefficients, and any coefficients give a valid control.
_LARGE = 2**19
_LEAST_RIDGE = 1e-12


class Shared(eqx.Module):
    """Shared controls and an intercept, factorised.

    Attributes:
        root: What each row is multiplied by, such as the root of its weight.
        gain: The map from a column, so multiplied, to its coefficients.
        inflation: Matrices whose product is inv(Q_bb) - I.
    """

    root: eqx.AbstractVar[Float[Array, "folds m"]]
    gain: eqx.AbstractVar[Float[Array, "p folds m"]]
    inflation: eqx.AbstractVar[tuple[Array, ...]]

    @abc.abstractmethod
    def split(self, columns: Float[Array, "c folds m"]) -> tuple[Array, Array, Array, Array]:
        """Return the coefficients, Q x, and factors a(x) and b(x) of the columns x.

        a(x)' b(y) is x' Q y, in a form that loses few digits.
        """

    @abc.abstractmethod
    def as_given(self, coefficients: Float[Array, "fits c p"]) -> Float[Array, "fits c _"]:
        """Convert coefficients in the internal basis to those of the original controls."""

    def errors(self, left: Float[Array, "c folds m"]) -> Float[Array, "folds c m"]:
        """Each fold's errors under the fit to the others."""
        change = left = left.swapaxes(0, 1)
        for matrix in self.inflation:
            change = change @ matrix
        return left + change

    def without_folds(self, whole: Array, errors: Float[Array, "*_ folds c m"]) -> Array:
        """The coefficients of every fit, from those of the `whole` fit.

        Leaving a fold out is the same as subtracting its `errors` from its values.
        """
        xp, change = namespace(whole), errors @ self.gain.transpose(1, 2, 0)
        return whole - xp.concatenate([change, xp.zeros_like(change[..., :1, :, :])], -3)

    def coefficients(self, values: Float[Array, "c folds m"]) -> Float[Array, "fits c _"]:
        whole, left, *_ = self.split(values * self.root)
        return self.as_given(self.without_folds(whole, self.errors(left)))

    def narrowed(self) -> "Shared":
        """The same fit, perhaps in float32, to project the own controls with."""
        return self


class Primal(Shared):
    """Ridge regression. With X the design, L L' = X X' + ridge and U = inv(L) X, Q = I - U' U.

    Attributes:
        basis: The combinations of the controls that the coefficients refer to.
        ridged: Whether there is more of a ridge than rounding needs. If not, Q Q = Q.
    """

    root: Float[Array, "folds m"]
    gain: Float[Array, "p folds m"]
    inflation: tuple[Array, ...]
    basis: Float[Array, "p folds m"]
    factor: Float[Array, "p p"]
    unit: Float[Array, " controls"]
    ridged: bool = eqx.field(static=True)

    def __init__(
        self, controls: Float[Array, "_ folds m"], weights: Array, penalties: Array | None = None
    ) -> None:
        """A penalty r acts as r extra draws, with that control at its usual size and all else 0."""
        xp, (folds, length), size = namespace(controls), weights.shape, len(controls) + 1
        flat, shares = controls.reshape(size - 1, weights.size), weights.ravel()
        # Scaled by its raw size, a control that is nearly constant is held back by the ridge.
        self.unit = safe_divide(1, safe_sqrt(flat**2 @ shares))
        self.root, self.ridged = safe_sqrt(weights), penalties is not None
        scaled = xp.pad(flat * self.unit[:, None], ((1, 0), (0, 0)))
        # The first row becomes the intercept's, and the others are centred.
        shift = (np.arange(size) == 0) - scaled @ shares
        blocks = scaled.reshape(size, folds, length).swapaxes(0, 1)

        matrix = long_gram((scaled + shift[:, None]) * self.root.ravel())
        if penalties is not None:
            matrix += xp.diag(xp.pad(penalties, (1, 0)) * (shares @ shares))
        # The Gram matrix squares the condition number, so the least ridge is well above rounding.
        self.factor, _ = jittered_cholesky(
            matrix, max(4 * size**0.5 * epsilon(matrix), _LEAST_RIDGE)
        )
        shift = solve_lower(self.factor, shift[:, None])

        def of_fold(block: Array, root: Array) -> tuple[Array, Array, tuple[Array, ...]]:
            basis = solve_lower(self.factor, block)
            gain = (basis + shift) * root
            if 2 * size < length:
                # By Woodbury's identity, inv(I - U' U) - I = U' inv(I - U U') U.
                return basis, gain, (gain.T, _solve_complement(gain @ gain.T, gain))
            leverage = gain.T @ gain
            return basis, gain, (_solve_complement(leverage, leverage),)

        basis, gain, self.inflation = map_over(of_fold, blocks, self.root, work=4 * blocks.size)
        self.basis, self.gain = basis.swapaxes(0, 1), gain.swapaxes(0, 1).copy()

    def split(self, columns: Array) -> tuple[Array, Array, Array, Array]:
        flat, gain = (
            columns.reshape(len(columns), self.root.size),
            self.gain.reshape(len(self.gain), -1),
        )
        coefficients = flat @ gain.T
        left = flat - coefficients @ gain
        return coefficients, left.reshape(columns.shape), flat if self.ridged else left, left

    def as_given(self, coefficients: Array) -> Array:
        flat = coefficients.reshape(-1, len(self.factor)).T
        return (
            solve_lower(self.factor, flat, transpose=True).T.reshape(coefficients.shape)[..., 1:]
            * self.unit
        )

    def narrowed(self) -> Shared:
        if namespace(self.gain) is not np or self.ridged or self.gain.size <= _LARGE:
            return self
        narrow = with_dtype((self.gain, self.inflation), np.float32)
        return eqx.tree_at(lambda fit: (fit.gain, fit.inflation), self, narrow)


class Dual(Shared):
    """A `Kriging` with a constant trend. Its controls are the kernel's sections at the rows.

    Each row is divided by the sd of its noise, and Q = half' half is the precision in those units.

    Attributes:
        unit: What turns Q x into the coefficients of each fit.
    """

    root: Float[Array, "folds m"]
    gain: Float[Array, "p folds m"]
    inflation: tuple[Array, ...]
    half: Float[Array, "n n"]
    unit: Float[Array, "fits 1 n"]

    def __init__(self, kriging: Kriging, folds: int) -> None:
        xp, size, sd = namespace(kriging), len(kriging.noise), kriging.noise**0.5
        length, root = size // folds, safe_divide(1, sd)
        self.half = kriging.root_of_precision() * xp.where(sd > 0, kriging.unit[:, 0] * sd, 1)
        self.root, precision = root.reshape(folds, length), gram(self.half.T)
        self.gain = precision.reshape(size, folds, length)
        blocks = precision.reshape(folds, length, folds, length)[
            np.arange(folds), :, np.arange(folds)
        ]
        identity = xp.broadcast_to(xp.eye(length, dtype=blocks.dtype), blocks.shape)
        self.inflation = (solve_positive(blocks, identity) - identity,)
        # A section at a left-out row has the coefficient zero, to the last digit.
        kept = np.arange(folds + 1)[:, None, None] != np.arange(size) // length
        self.unit = kept * root

    def split(self, columns: Array) -> tuple[Array, Array, Array, Array]:
        white = columns.reshape(len(columns), self.root.size) @ self.half.T
        left = white @ self.half
        return left, left.reshape(columns.shape), white, white

    def without_folds(self, whole: Array, errors: Array) -> Array:
        return super().without_folds(whole, errors) * self.unit

    def as_given(self, coefficients: Array) -> Array:
        return coefficients


def fit_jointly(
    shared: Shared,
    narrowed: Shared,
    targets: Float[Array, "k t folds m"],
    own: Float[Array, "k q folds m"],
    penalties: Float[Array, "choices q"],
) -> tuple[Float[Array, "choices fits k t p"], Float[Array, "choices fits k t q"]]:
    """The shared and the own coefficients, for each row of `penalties`.

    An infinite penalty leaves that own control out.
    """
    xp, (k, t, folds, length), q = namespace(targets), targets.shape, own.shape[1]
    dtype, root = targets.dtype, shared.root

    def split(by: Shared, columns: Array) -> list[Array]:
        count, scaled = columns.shape[1], xp.asarray(columns * root, by.gain.dtype)
        whole, left, *factors = by.split(scaled.reshape(k * count, folds, length))
        errors = by.errors(left).reshape(folds, k, count, length)
        left = left.reshape(k, count, folds, length).transpose(2, 0, 1, 3)
        sizes = xp.einsum("kqbm,kqbm->kq", scaled, scaled)
        return [left, errors, sizes, *(x.reshape(k, count, x.shape[-1]) for x in (whole, *factors))]

    _, y_errors, _, y_whole, _, y_second = split(shared, targets)
    x_left, x_errors, sizes, x_whole, x_first, x_second = split(narrowed, own)

    def products(second: Array, errors: Array) -> Array:
        total = x_first @ xp.asarray(second, x_first.dtype).mT
        each = x_left @ xp.asarray(errors, x_left.dtype).mT
        return xp.asarray(xp.concatenate([total - each, total[None]]), dtype)

    grams, cross = products(x_second, x_errors), products(y_second, y_errors)
    # This ridge leaves out what the shared controls explain to within rounding.
    diagonal = xp.diagonal(grams[-1], axis1=1, axis2=2)
    rounding = max(30 * epsilon(x_left), 1e-10) * (diagonal + 1e-3 * sizes) + (sizes == 0)
    draws = safe_divide((root**2).sum() ** 2, (root**4).sum())

    def solve(penalty: Float[Array, " q"]) -> Array:
        used = xp.isfinite(penalty)
        ridge = rounding + sizes * xp.where(used, penalty, 0) / draws
        return solve_among(grams + ridge[..., None] * np.eye(q, dtype=dtype), cross, used).mT

    slopes = map_over(solve, xp.asarray(penalties, dtype), work=0)
    whole = (y_whole - slopes @ x_whole).reshape(len(slopes), folds + 1, k * t, -1)
    errors = (y_errors - xp.asarray(slopes[:, :-1], x_errors.dtype) @ x_errors).reshape(
        len(slopes), folds, k * t, length
    )
    return shared.without_folds(whole, errors).reshape(*slopes.shape[:-1], len(shared.gain)), slopes


def _solve_complement(leverage: Array, right: Array) -> Array:
    """Solve with I - leverage. Rounding can push the leverage of a lone draw just past 1."""
    margin = 1 + len(leverage) * epsilon(leverage)
    return solve_positive(margin * np.eye(len(leverage), dtype=leverage.dtype) - leverage, right)
