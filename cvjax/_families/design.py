"""The draws that the default's fits see, and what its families need to know of them.

No integrand changes any of this.
"""

import dataclasses

from jaxtyping import Array, Float

from cvjax._data.folds import Folds, thin
from cvjax._data.sample import Sample, without_integrands
from cvjax._data.whitening import Whitening, standardise
from cvjax._families.hubs import Hubs, find_hubs
from cvjax._families.lines import Affine
from cvjax._families.rows import Rows, standard_rows, weighted_mean
from cvjax._fits.partial import Primal
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import constant, namespace, widest, with_dtype
from cvjax._runtime.memo import Memo

# A fit costs n p^2, and each quantity n p. Past this p, that is more than sampling.
MOST_CONTROLS = 1280
# The most draws that a fit sees: eight for each of 1,000 controls.
_MOST_DRAWS = 8192
# Least squares with p controls and n draws multiplies the variance by about 1 / (1 - p / n).
# Past this share that is over 3, which is as much as such a fit often gains.
_MOST_SHARE = 0.7


@dataclasses.dataclass(frozen=True)
class Design:
    """Standardised draws, by fold. A long run is thinned. On the host, all is in float64.

    Attributes:
        frame: The map from the draws to z, in which a coordinate that never moves is zero.
        folds: Those of the thinned run.
        on_position: The regression on z, if the draws are enough for it.
        on_controls: That on the controls of affine fields, if there is no `covariance`.
        covariance: Minus the inverse of the mean Hessian of log p in z. See `field_along`.
    """

    frame: Whitening
    folds: Folds
    rows: Rows
    weights: Float[Array, "folds m"]
    on_position: Primal | None
    on_controls: Primal | None
    covariance: Float[Array, "d d"] | None
    hubs: Hubs | None

    @property
    def dimension(self) -> int:
        return len(self.frame.spread)

    @property
    def draws(self) -> int:
        """How many each fit has."""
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

    def field(self, values: Float[Array, "c folds m"]) -> Affine:
        """The field whose control explains the values best."""
        both, d = _coefficients(self.on_controls, values), self.dimension
        return Affine(both[..., :d], both[..., d:] if both.shape[-1] > d else None)

    def field_along(self, direction: Float[Array, "fits c d"]) -> Affine:
        """The field whose control is most like `direction . z`.

        A fitted one is the better, but has seen the other folds, through which a fit that uses it
        sees its own. Such a bias is of order d / n, beside an error of order 1 / sqrt(n). So for
        d^2 > n the field of a Gaussian is taken, if the model's Hessian is known.
        """
        if self.covariance is not None:
            return Affine(direction @ self.covariance)
        if self.on_controls is None:
            return Affine(direction)
        return self.field(self.rows.dot(direction, self.rows.position))


def seen_by_fits(sample: Sample, folds: Folds) -> Sample:
    return thin(sample, max(_MOST_DRAWS // folds.count, 1) * folds.count)


def design_of(sample: Sample, folds: Folds, memo: Memo) -> Design:
    return memo.once((Design, folds, sample.derivatives is None), lambda: _design(sample, folds))


def _design(sample: Sample, folds: Folds) -> Design:
    xp, d, dtype = namespace(sample), sample.dimension, widest(sample.weights, sample)
    seen = with_dtype(seen_by_fits(without_integrands(sample), folds), dtype)
    folds, frame = Folds(seen.size, folds.count), standardise(seen.shifted, seen.weights)
    index, real = folds.index()
    rows = standard_rows(frame, seen, xp.arange(folds.count), index)
    weights, moves = seen.weights[index] * real, (frame.spread > 0).astype(dtype)

    (z, s, *_), shares = constant((rows, weights))
    most = min(_MOST_SHARE * _fitted_draws(folds), MOST_CONTROLS)
    on_position = Primal(z, shares) if d <= most else None
    on_controls = covariance = hubs = None
    if sample.derivatives is not None and d**2 > _fitted_draws(folds):
        unit = safe_divide(1, frame.spread)
        covariance = unit[:, None] * sample.derivatives.covariance * unit
    elif on_position is not None:
        stretches = [z * s + moves[:, None, None]] if 2 * d <= most else []
        on_controls = Primal(xp.concatenate([s, *stretches]), shares)

    # The part of each score that is not linear in the draws.
    if sample.derivatives is not None:
        hessian = frame.spread[:, None] * sample.derivatives.hessian * frame.spread
        nonlinear = weighted_mean((s - xp.tensordot(hessian, z, 1)) ** 2, shares)
        hubs = find_hubs(z, s, shares, moves, nonlinear)
    elif on_position is not None:
        nonlinear = (on_position.split(s * on_position.root)[1] ** 2).sum((1, 2))
        hubs = find_hubs(z, s, shares, moves, nonlinear)
    return Design(frame, folds, rows, weights, on_position, on_controls, covariance, hubs)


def _fitted_draws(folds: Folds) -> int:
    return folds.rows * (folds.count - 1) // folds.count


def _coefficients(regression: Primal | None, values: Array) -> Array:
    """A regression that failed gives zero."""
    assert regression is not None
    found = constant(regression.coefficients(constant(values)))
    return namespace(found).nan_to_num(found, posinf=0, neginf=0)
