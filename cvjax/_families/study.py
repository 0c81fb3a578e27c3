"""The draws that the default's fits see, and what all its families know of them."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._data.folds import Folds, thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import standardise
from cvjax._families.funnels import necks
from cvjax._families.hubs import find_hubs
from cvjax._families.lines import Affine, Line
from cvjax._families.rows import Frame, by_fold
from cvjax._families.single_index import single_index
from cvjax._fits.partial import Primal
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import constant, map_over, namespace, with_dtype

# The most draws that a fit sees: eight for each of 1,000 controls.
MOST_DRAWS = 8192
# Least squares with p controls and n draws inflates the variance by about 1 / (1 - p / n).
_MOST_SHARE = 0.7
# A fit costs n p^2, and each quantity n p. Past this p, that is more than sampling.
MOST_CONTROLS = 1280
# Enough quantities for matrix products to run at full speed, and few enough to stay near the cache.
_GROUP = 16


class Study:
    """A long run is thinned. On the host, everything is in float64.

    Attributes:
        necks: The coordinates along which there is a funnel. See `funnels.py`.
        moves: 0 for a coordinate that is constant, and 1 for the others.
        draws: How many draws each fit has.
        can_regress: Whether they are enough for a regression on all the coordinates.
        has_stretches: Whether they are enough for twice as many controls.
        factorised: The shared fits that have been made, by their controls.
    """

    def __init__(self, sample: Sample, folds: Folds) -> None:
        xp, d = namespace(sample), sample.dimension
        self.dtype = np.float64 if xp is np else sample.weights.dtype
        self.sample, self.folds, self.seen = sample, folds, _seen(sample, folds)
        self.factorised: dict[Any, Any] = {}
        self.index, self.real = Folds(self.seen.size, folds.count).index()
        self.draws = self.seen.size * (folds.count - 1) // folds.count
        bare = with_dtype(
            self.seen._replace(
                raw_values=self.seen.raw_values[:, :0],
                centre=sample.centre[:0],
                scale=sample.scale[:0],
                by_draw={},
            ),
            self.dtype,
        )
        whitening = standardise(bare.shifted, bare.weights)
        self.necks = necks(*constant((whitening.position(bare.shifted), bare.scores, bare.weights)))
        self.moves = (whitening.spread > 0).astype(self.dtype)
        self.frame = Frame(whitening)
        self.rows = self.frame.rows(bare, xp.arange(folds.count), self.index)
        self.weights = bare.weights[self.index] * self.real

        self.can_regress = d <= min(_MOST_SHARE * self.draws, MOST_CONTROLS)
        self.has_stretches = 2 * d <= min(0.6 * self.draws, MOST_CONTROLS)
        if xp is not np and self.can_regress:
            # These must not first be traced inside a loop. XLA drops them if nothing reads them.
            _ = self.on_position, self.on_controls
        self.hubs = find_hubs(self)

    @functools.cached_property
    def on_position(self) -> Primal:
        return Primal(*constant((self.rows.position, self.weights)))

    @functools.cached_property
    def on_controls(self) -> Primal:
        """Regression on the controls of affine fields."""
        (z, s, *_), weights = constant((self.rows, self.weights))
        stretches = [z * s + self.moves[:, None, None]] * self.has_stretches
        return Primal(namespace(s).concatenate([s, *stretches]), weights)

    def mean(self, values: Float[Array, "*columns folds m"]) -> Float[Array, "*columns"]:
        return (
            constant(values).reshape(*values.shape[:-2], self.weights.size)
            @ constant(self.weights).ravel()
        )

    def predictor(self, values: Float[Array, "c folds m"]) -> Float[Array, "fits c d"]:
        """The direction of the best linear predictor, scaled to give it unit spread."""
        return self.standard(_finite(self.on_position.coefficients(constant(values))))

    def standard(self, direction: Float[Array, "fits c d"]) -> Float[Array, "fits c d"]:
        index = self.rows.dot(direction[-1:], self.rows.position)
        return direction * safe_divide(1, safe_sqrt(self.mean(index**2)))[:, None]

    def field(self, values: Float[Array, "c folds m"]) -> Affine:
        """The field whose control explains the values best."""
        both, d = _finite(self.on_controls.coefficients(constant(values))), len(self.moves)
        return Affine(both[..., :d], both[..., d:] if both.shape[-1] > d else None)

    def field_along(self, axes: Float[Array, "c d"]) -> Affine:
        """The field whose control is most like each of these coordinates.

        A fitted one is the better, but has seen the other folds, through which a fit that uses it
        sees its own. Such a bias is of order d / n, beside an error of order 1 / sqrt(n). So for
        d^2 > n the field of a Gaussian is taken, if the model's Hessian is known.
        """
        if self.sample.derivatives is None or len(self.moves) ** 2 <= self.draws:
            return self.field(self.rows.dot(axes[None], self.rows.position))
        unit = safe_divide(1, self.frame.spread)
        return Affine((axes * unit @ self.sample.derivatives.covariance * unit)[None])


class Studies:
    """Those of one set of draws. A study and its fits serve any integrands at those draws."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Folds, bool], Study] = {}
        self._marginals: dict[int, Studies] = {}

    def of_marginal(self, place: int) -> "Studies":
        """Those of what is left of the draws once a set of blocks is integrated out."""
        return self._marginals.setdefault(place, Studies())

    def of(self, sample: Sample, folds: Folds) -> Study:
        # The hubs are found in another way if the model's derivatives are known.
        key = folds, sample.derivatives is None
        if key in self._kept:
            study = copy.copy(self._kept[key])
            study.sample, study.seen = sample, _seen(sample, folds)
        else:
            study = Study(sample, folds)
        self._kept[key] = study
        return study


def _seen(sample: Sample, folds: Folds) -> Sample:
    return thin(sample, max(MOST_DRAWS // folds.count, 1) * folds.count)


class Responses:
    """A few quantities of a study, at the `places`, and the lines that their controls follow.

    Attributes:
        targets: Each quantity, and then the other functions of it that are wanted.
    """

    def __init__(self, study: Study, places: Int[Array, " k"]) -> None:
        self.study, self.places = study, places
        seen, xp, count = study.seen, namespace(places), study.seen.targets
        columns = (places[:, None] * count + np.arange(count)).ravel()
        raw, centre, scale = (
            xp.asarray(x[..., columns], study.dtype)
            for x in (seen.raw_values, seen.centre, seen.scale)
        )
        self.targets = by_fold(((raw - centre) / scale).reshape(seen.size, -1, count), study.index)
        # A quantity may have several thresholds, which share what is given for it.
        self.sources = (
            places
            * max([1, *(x.shape[1] for x in seen.by_draw.values())])
            // (seen.integrands // count)
        )
        given = {
            n: by_fold(xp.asarray(x[:, self.sources], study.dtype), study.index)
            for n, x in seen.by_draw.items()
        }
        self.rows = study.rows._replace(given=given)
        self.values = constant(self.targets[:, 0])

    @functools.cached_property
    def nearest(self) -> Line:
        """The coordinate that explains most by a line and a parabola, moved along its own axis.

        Its controls are exact if it is independent of the other coordinates.
        """
        study, xp = self.study, namespace(self.values)
        z = constant(study.rows.position).reshape(len(study.moves), -1)
        centred = self.values - study.mean(self.values)[:, None, None]
        weighted = (centred * constant(study.weights)).reshape(len(centred), -1)
        square = z * z
        second, fourth = (x @ constant(study.weights).ravel() for x in (square, square * square))
        explained = safe_divide((weighted @ z.T) ** 2, second)
        explained += safe_divide((weighted @ square.T) ** 2, fourth - second**2)
        axis = (xp.argmax(explained, 1)[:, None] == np.arange(len(z))) * study.moves
        return Line(axis[None], Affine(axis[None]))

    @functools.cached_property
    def fitted(self) -> Line:
        """The best linear predictor, and the field whose control is most like the quantity."""
        return Line(self.study.predictor(self.values), self.study.field(self.values))

    @functools.cached_property
    def curved(self) -> Float[Array, "fits k d"]:
        """The direction along which the quantity is most nearly a curve."""
        return single_index(self) if self.study.can_regress else self.nearest.direction

    @functools.cached_property
    def gaussian(self) -> Line:
        """The mean gradient a, and the field C a, where -inv(C) is the mean Hessian of log p."""
        derivatives, spread = self.study.sample.derivatives, self.study.frame.spread
        assert derivatives is not None
        direction = self.study.standard(derivatives.gradient[self.places][None] * spread)
        return Line(
            direction, Affine(derivatives.field[self.places][None] * safe_divide(1, spread))
        )


def over_groups(function: Callable[[Array], Any], sample: Sample) -> Any:
    """Stack `function(places)` over groups of equal size. The last repeats its last quantity."""
    xp, count = namespace(sample), sample.integrands // sample.targets
    groups = -(-count // group_size(count))
    places = np.minimum(np.arange(groups * group_size(count)), count - 1)
    return map_over(
        function, xp.asarray(places.reshape(groups, -1)), label="Controlling quantities"
    )


def group_size(count: int) -> int:
    # An even number of groups keeps two cores busy, once there is enough for each to do.
    return count if count <= _GROUP // 2 else -(-count // (2 * -(-count // (2 * _GROUP))))


def _finite(coefficients: Array) -> Array:
    """A regression that failed gives zero."""
    return namespace(coefficients).nan_to_num(constant(coefficients), posinf=0, neginf=0)
