"""One member of the blend: shared controls, fitted jointly with a few choices of own ones.

Once its controls have been evaluated, a member is only arrays. Padding them with zeros changes no
fit beyond rounding, so one traced loop can serve members of different sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._data.folds import pick
from cvjax._families.base import ControlFunction, OwnFamily, SharedFamily
from cvjax._families.design import Design
from cvjax._families.kernel import MOST_CENTRES, ControlFunctional
from cvjax._families.rows import Rows, fold_sums
from cvjax._fits.kriging import krige
from cvjax._fits.partial import Dual, Primal, Shared, fit_jointly
from cvjax._numerics.distinct import first_occurrence
from cvjax._numerics.linalg import epsilon, safe_divide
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
        basis: The combinations of the controls to which coefficients refer, at the design's rows.
        sums: The `fold_sums` of `basis`.
        places: The rows of each fold that the fit sees, or None for all.
    """

    basis: Float[Array, "p folds m"]
    sums: Float[Array, "folds p"]
    regression: Shared
    narrowed: Shared
    places: Int[Array, "folds seen"] | None

    def fit(
        self,
        targets: Float[Array, "k t folds m"],
        own: Float[Array, "k q folds m"],
        penalties: Float[Array, "choices q"],
    ) -> tuple[Float[Array, "choices fits k t p"], Float[Array, "choices fits k t q"]]:
        """The shared and the own coefficients."""
        rows = _at(self.places, targets), _at(self.places, own)
        return fit_jointly(self.regression, self.narrowed, *rows, penalties)


class SharedControls(NamedTuple):
    """Each shared family's controls, in the order of `Shared.as_given`, and how many each has."""

    functions: list[ControlFunction]
    sizes: list[int]


def find_shared(
    design: Design, shared: SharedFamilies, rounding: float
) -> tuple[SharedControls, Callable[[Design], Factorised]]:
    """The controls, and a pytree that factorises them.

    `rounding` is the epsilon of the type in which the control will later be evaluated, or 0.
    """
    xp, rows = namespace(design.weights), design.rows
    if isinstance(shared, ControlFunctional):
        places, weights = pick(design.weights, max(MOST_CENTRES // design.folds.count, 1))
        centres = Rows(_at(places, rows.position), _at(places, rows.score), {}, rows.fits)
        sections, weights = shared.find(design, centres), weights * _in_one_fold(centres, weights)
        # A smaller ridge gives large coefficients, whose sum would be lost to rounding.
        least = weights.size * max(rounding, epsilon(weights))
        ridge = np.asarray(max(shared.ridge, least), weights.dtype)
        factorise = eqx.Partial(_by_kriging, sections, places, weights, ridge)
        return SharedControls([sections], [weights.size]), factorise
    functions = [family.find(design) for family in shared]
    parts = [family(rows) for family in functions]
    sizes, ridges = list(map(len, parts)), list(shared.values())
    penalties = np.repeat(ridges, sizes).astype(rows.score.dtype) if any(ridges) else None
    factorise = eqx.Partial(_by_ridge, xp.concatenate([rows.score[:0], *parts]), penalties)
    return SharedControls(functions, sizes), factorise


def _by_ridge(controls: Array, penalties: Array | None, design: Design) -> Factorised:
    fit = Primal(controls, design.weights, penalties)
    return Factorised(fit.basis, fold_sums(fit.basis, design.weights), fit, fit.narrowed(), None)


def _by_kriging(
    sections: ControlFunction, places: Array, weights: Array, ridge: Array, design: Design
) -> Factorised:
    """Factorise a kernel. `ridge` is the noise over its diagonal, at a row of the usual weight."""
    xp, basis, shares = namespace(weights), sections(design.rows), weights.ravel()
    kernel, ones = _at(places, basis).reshape(weights.size, -1), xp.ones_like(shares)[:, None]
    relative = shares * safe_divide(shares.sum(), shares @ shares)
    # A lighter row has no effect, and its noise may overflow.
    active = relative > epsilon(relative)
    noise = ridge * safe_divide(xp.diagonal(kernel), relative * active)
    fit = Dual(krige(kernel.copy, ones, ones[:, :0], shares * active, noise), len(weights))
    return Factorised(basis, fold_sums(basis, design.weights), fit, fit, places)


def _at(places: Int[Array, "folds seen"] | None, array: Float[Array, "*_ folds m"]) -> Array:
    if places is None or places.shape[1] == array.shape[-1]:
        return array
    return array[..., np.arange(len(places))[:, None], places]


def _in_one_fold(rows: Rows, weights: Float[Array, "folds m"]) -> Array:
    """Mark the rows that recur in no other fold.

    A draw that recurs, as after resampling, would predict itself when its fold is left out.
    """
    present = weights.ravel() > 0
    first = first_occurrence(rows.position.reshape(-1, weights.size).T, present)
    fold = np.arange(weights.size) // weights.shape[1]
    recurs = (first[:, None] == first) & (fold[:, None] != fold) & present
    return ~recurs.any(1).reshape(weights.shape)
