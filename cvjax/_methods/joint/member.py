"""One member of the blend: shared controls, fitted jointly with a few choices of own ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._data.folds import pick
from cvjax._families.base import ControlFunction, OwnFamily, SharedFamily
from cvjax._families.design import Design
from cvjax._families.kernel import MOST_CENTRES, ControlFunctional
from cvjax._families.rows import Rows, fold_sums
from cvjax._fits.partial import Dual, Primal, Shared, fit_jointly
from cvjax._numerics.distinct import first_occurrence
from cvjax._runtime.arrays import namespace

# Each family comes with a ridge on its controls, which is counted in draws.
OwnFamilies = dict[OwnFamily, float]
SharedFamilies = dict[SharedFamily, float] | ControlFunctional


class Member(NamedTuple):
    """Each of the `choices` is one joint fit with the `shared` controls."""

    shared: SharedFamilies
    choices: list[OwnFamilies]


class Factorised(NamedTuple):
    """A member's shared controls, ready for any quantity and any own controls.

    Attributes:
        controls: Those of each family, in the order of `Shared.as_given`.
        sizes: How many each family has.
        basis: Combinations of them at the design's rows, to which the coefficients refer.
        sums: The `fold_sums` of those.
        places: The rows of each fold that the fit sees, or None for all.
    """

    controls: list[ControlFunction]
    sizes: list[int]
    basis: Float[Array, "p folds m"]
    sums: Float[Array, "folds p"]
    regression: Shared
    narrowed: Shared
    places: Int[Array, "folds seen"] | None

    def fit(
        self,
        targets: Float[Array, "k t folds m"],
        own: Float[Array, "k q folds m"],
        penalties: Float[np.ndarray, "choices q"],
    ) -> tuple[Float[Array, "choices fits k t p"], Float[Array, "choices fits k t q"]]:
        """The shared and the own coefficients."""
        rows = _at(self.places, targets), _at(self.places, own)
        return fit_jointly(self.regression, self.narrowed, *rows, penalties)


def factorise(design: Design, shared: SharedFamilies, rounding: float) -> Factorised:
    """`rounding` is that of the type in which a control will be evaluated later, if any."""
    rows, weights, places = design.rows, design.weights, None
    if isinstance(shared, ControlFunctional):
        places, weights = pick(weights, max(MOST_CENTRES // len(weights), 1))
        centres = Rows(_at(places, rows.position), _at(places, rows.score), {}, rows.fits)
        controls, sizes = [shared.find(design, centres)], [weights.size]
        basis = controls[0](rows)
        kernel = _at(places, basis).reshape(weights.size, -1)
        # A smaller ridge gives large coefficients, whose sum would be lost to rounding.
        ridge = max(shared.ridge, weights.size * rounding)
        regression = Dual(kernel, weights * _in_one_fold(centres, weights), ridge)
    else:
        controls = [family.find(design) for family in shared]
        parts = [family(rows) for family in controls]
        sizes = list(map(len, parts))
        penalties = np.repeat([0.0, *shared.values()], [0, *sizes])
        every = namespace(weights).concatenate([rows.score[:0], *parts])
        regression = Primal(every, weights, penalties)
        basis = regression.basis
    sums = fold_sums(basis, design.weights)
    return Factorised(controls, sizes, basis, sums, regression, regression.narrowed(), places)


def _at(places: Int[Array, "folds seen"] | None, array: Float[Array, "*_ folds m"]) -> Array:
    if places is None or places.shape[1] == array.shape[-1]:
        return array
    return array[..., np.arange(len(places))[:, None], places]


def _in_one_fold(rows: Rows, weights: Float[Array, "folds m"]) -> Array:
    """A draw that recurs in another fold would predict itself, as after resampling."""
    present = weights.ravel() > 0
    first = first_occurrence(rows.position.reshape(-1, weights.size).T, present)
    fold = np.arange(weights.size) // weights.shape[1]
    recurs = (first[:, None] == first) & (fold[:, None] != fold) & present
    return ~recurs.any(1).reshape(weights.shape)
