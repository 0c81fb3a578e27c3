"""The draws that the default's fits see, and what its families need to know of them.

Questions about the same draws can share it.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cvjax._data.folds import Folds, thin
from cvjax._data.sample import Sample, with_values, without_integrands
from cvjax._data.whitening import Whitening, gaussian_root, standardise
from cvjax._error_bars.batches import batches_of
from cvjax._families.hubs import Hubs, find_hubs
from cvjax._families.lines import Affine
from cvjax._families.rows import Rows, by_fold, weighted_mean
from cvjax._fits.partial import Primal
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import cond, namespace, widest, with_dtype
from cvjax._runtime.memo import Memo

# A fit costs n p^2, and each quantity n p. Past this p, that is more than sampling.
MOST_CONTROLS = 1280
# The most draws that a fit sees: eight for each of 1,000 controls.
_MOST_DRAWS = 8192
# Least squares with p controls and n draws multiplies the variance by about 1 / (1 - p / n).
# Past this share that is over 3, which is as much as such a fit often gains.
MOST_SHARE = 0.7


@dataclasses.dataclass(frozen=True)
class Design:
    """Standardised draws, by fold. A long run is thinned. On the host, all is in float64.

    Attributes:
        frame: The map from the draws to z. A coordinate that never moves has z = 0.
        folds: The folds of the thinned run.
        rows: In each fold, the draws and then any further points.
        on_position: The regression on z, if the draws are enough for it.
        on_controls: The regression on the controls of affine fields, unless the Hessian gives the
            fields.
        covariance: The covariance in z of a Gaussian that approximates the density, if d^2 > n. See
            `field_along`.
        is_slow: Whether the effective draws are fewer than 2 d. It is tested only if d^2 > n and
            the Hessian is unknown.
        fits: Each member's factorisation, kept for the next question.
    """

    frame: Whitening
    folds: Folds
    rows: Rows
    weights: Float[Array, "folds m"]
    on_position: Primal | None
    on_controls: Primal | None
    covariance: Float[Array, "d d"] | None
    is_slow: Bool[Array, ""] | bool
    hubs: Hubs | None
    fits: Memo = dataclasses.field(default_factory=Memo)

    @property
    def dimension(self) -> int:
        return len(self.frame.spread)

    @property
    def draws(self) -> int:
        """The number of draws in a fit that leaves out one fold."""
        return _fitted_draws(self.folds)

    @property
    def moves(self) -> Float[Array, " d"]:
        """0 for a coordinate that is constant, and 1 for the others."""
        return (self.frame.spread > 0).astype(self.weights.dtype)

    def mean(self, values: Float[Array, "*columns folds m"]) -> Float[Array, "*columns"]:
        return weighted_mean(values, self.weights)

    def predictor(self, values: Float[Array, "c folds m"]) -> Float[Array, "fits c d"]:
        """The direction of the best linear predictor, scaled to give it unit spread."""
        return self.unit_spread(_coefficients(self.on_position, values))

    def unit_spread(self, direction: Float[Array, "fits c d"]) -> Float[Array, "fits c d"]:
        index = self.rows.dot(direction[-1:], self.rows.position)
        return direction * safe_divide(1, safe_sqrt(self.mean(index**2)))[:, None]

    def field_along(
        self, direction: Float[Array, "fits c d"], values: Float[Array, "c folds m"] | None = None
    ) -> Affine:
        """The affine field whose control best tracks `values`, or else `direction . z`.

        A field found by regression gains about twice as much as a Gaussian's field would. But each
        fold then leaks into its own control, through the fields of the other folds. That bias is of
        order d / n, beside an error of order 1 / sqrt(n). So for d^2 > n, if the model's Hessian is
        known or the run is slow, a Gaussian's field is used, which is the same in every fold.
        """
        gaussian = direction if self.covariance is None else direction @ self.covariance
        if self.on_controls is None:
            return Affine(gaussian)
        values = self.rows.dot(direction, self.rows.position) if values is None else values
        xp, both, d = namespace(values), _coefficients(self.on_controls, values), self.dimension
        stretch = xp.where(self.is_slow, 0, both[..., d:]) if both.shape[-1] > d else None
        return Affine(xp.where(self.is_slow, gaussian, both[..., :d]), stretch)


def seen_by_fits(sample: Sample, folds: Folds) -> Sample:
    return thin(sample, max(_MOST_DRAWS // folds.count, 1) * folds.count)


def laid_out(read: Callable[[Sample], PyTree], seen: Sample, folds: Folds) -> PyTree:
    """What `read` gives for each draw and further point, on last axes of (fold, place)."""

    def of(sample: Sample) -> PyTree:
        index = Folds(sample.size, folds.count).index()[0]
        return jax.tree.map(lambda x: by_fold(x, index), read(sample))

    if seen.further is None:
        return of(seen)
    return jax.tree.map(lambda *x: namespace(x).concatenate(x, -1), of(seen), of(seen.further))


def design_of(sample: Sample, folds: Folds, memo: Memo) -> Design:
    key = Design, folds, sample.derivatives is None, sample.further is None
    return memo.once(key, lambda: _design(sample, folds))


def _design(sample: Sample, folds: Folds) -> Design:
    xp, d, dtype = namespace(sample), sample.dimension, widest(sample.weights, sample)
    seen = with_dtype(seen_by_fits(without_integrands(sample), folds), dtype)
    folds, frame = Folds(seen.size, folds.count), standardise(seen.shifted, seen.weights)
    z, s, angles, weights = laid_out(
        lambda x: (frame.position(x.shifted), frame.score(x.scores), x.angles, x.weights),
        seen,
        folds,
    )
    rows, moves = Rows(z, s, {}, xp.arange(folds.count), angles), (frame.spread > 0).astype(dtype)
    # The shorter folds were padded with a repeated draw.
    real = np.pad(
        folds.index()[1], ((0, 0), (0, weights.shape[1] - folds.length)), constant_values=True
    )
    weights = weights * real
    weights = weights / weights.sum() if seen.further else weights

    most = min(MOST_SHARE * _fitted_draws(folds), MOST_CONTROLS)
    on_position = Primal(z, weights) if d <= most else None
    on_controls = covariance = hubs = None
    is_slow, is_wide = False, d**2 > _fitted_draws(folds)
    if sample.derivatives is not None:
        spread, unit = frame.spread, safe_divide(1, frame.spread)
        hessian = spread[:, None] * sample.derivatives.hessian * spread
        covariance = unit[:, None] * sample.derivatives.covariance * unit if is_wide else None
    else:
        hessian = None if on_position is None else _coefficients(on_position, s)[-1]
    if on_position is not None and covariance is None:
        stretches = [z * s + moves[:, None, None]] if 2 * d <= most else []
        on_controls = Primal(xp.concatenate([s, *stretches]), weights)
        if is_wide and hessian is not None:
            is_slow = _effective_draws(seen, frame, folds) < 2 * d
            fitted = hessian, z.reshape(d, -1).T, weights.ravel()
            root = cond(is_slow, lambda: gaussian_root(*fitted), lambda: 0 * fitted[0])
            covariance = xp.nan_to_num(root @ root.T)
    if hessian is not None:
        hubs = find_hubs(z, s, weights, moves, hessian)
    return Design(frame, folds, rows, weights, on_position, on_controls, covariance, is_slow, hubs)


def _effective_draws(sample: Sample, frame: Whitening, folds: Folds) -> Float[Array, ""]:
    """The effective sample size of the coordinate that mixes most slowly."""
    standard = with_values(sample, frame.position(sample.shifted))
    return safe_divide(1, batches_of(standard, folds).average().variance.max())


def _fitted_draws(folds: Folds) -> int:
    return folds.rows * (folds.count - 1) // folds.count


def _coefficients(regression: Primal | None, values: Array) -> Array:
    """The coefficients of the `values`, with zero for any that is not finite."""
    assert regression is not None
    found = regression.coefficients(values)
    return namespace(found).nan_to_num(found, posinf=0, neginf=0)
