"""One member of the blend: shared controls, fitted jointly with a few choices of own ones."""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cvjax._data.folds import pick
from cvjax._families.base import ControlFunction, OwnFamily, SharedFamily
from cvjax._families.kernel import MOST_CENTRES, ControlFunctional
from cvjax._families.rows import Rows
from cvjax._families.study import Study
from cvjax._fits.partial import Dual, Primal, fit_jointly
from cvjax._numerics.distinct import first_occurrence
from cvjax._runtime.arrays import namespace


class Joint(NamedTuple):
    """What to fit. Each family comes with a ridge on its controls, counted in draws.

    Attributes:
        choices: Each is one joint fit with the shared controls. All use one factorisation.
    """

    shared: dict[SharedFamily, float] | ControlFunctional
    choices: list[dict[OwnFamily, float]]


class Member:
    """A `Joint` whose shared controls are factorised.

    Attributes:
        controls: The shared controls of each family, in the order of `Shared.as_given`.
        sizes: How many each family has.
        basis: Combinations of those at the study's rows, to which the coefficients refer.
        own: The own families that any choice has.
    """

    def __init__(self, study: Study, joint: Joint, rounding: float) -> None:
        shared, weights, self._places = joint.shared, study.weights, None
        if isinstance(shared, ControlFunctional):
            self._places, weights = pick(weights, max(MOST_CENTRES // len(weights), 1))
            z, s = map(self._seen, study.rows[:2])
            centres = Rows(z, s, {}, study.rows.fits)
            self.controls: list[ControlFunction] = [shared.find(study, centres)]
            self.basis = self.controls[0](study.rows)
            kernel = self._seen(self.basis).reshape(weights.size, -1)
            self.sizes = [weights.size]
            # A smaller ridge gives large coefficients, whose sum would be lost to rounding.
            ridge = max(shared.ridge, weights.size * rounding)
            self.shared = Dual(kernel, weights * _in_one_fold(centres, weights), ridge)
        else:
            self.controls = [family.find(study) for family in shared]
            parts = [study.rows.score[:0], *(controls(study.rows) for controls in self.controls)]
            self.sizes = list(map(len, parts[1:]))
            penalties = np.repeat([0.0, *shared.values()], [0, *self.sizes])
            self.shared = Primal(namespace(weights).concatenate(parts), weights, penalties)
            self.basis = self.shared.basis
        self._narrowed = self.shared.narrowed()
        self.sums = fold_sums(self.basis, study.weights)
        self._choose(joint.choices)

    @classmethod
    def of(cls, study: Study, joint: Joint, rounding: float) -> "Member":
        """The study's own factorisation of these shared controls, if it has one."""
        shared = joint.shared
        key = shared if isinstance(shared, ControlFunctional) else tuple(shared.items()), rounding
        if key not in study.factorised:
            study.factorised[key] = cls(study, joint, rounding)
        member = copy.copy(study.factorised[key])
        member._choose(joint.choices)
        return member

    def _choose(self, choices: list[dict[OwnFamily, float]]) -> None:
        self.own = list(dict.fromkeys(family for choice in choices for family in choice))
        table = [[choice.get(family, np.inf) for family in self.own] for choice in choices]
        self._penalties = np.repeat(table, np.array([x.size for x in self.own], int), 1)

    def fit(
        self, targets: Float[Array, "k t folds m"], own: Float[Array, "k q folds m"]
    ) -> tuple[Float[Array, "choices fits k t p"], Float[Array, "choices fits k t q"]]:
        """The shared and the own coefficients. `own` has the controls of `self.own`."""
        rows = self._seen(targets), self._seen(own)
        return fit_jointly(self.shared, self._narrowed, *rows, self._penalties)

    def _seen(self, array: Array) -> Array:
        """The rows that the fit sees."""
        places = self._places
        if places is None or places.shape[1] == array.shape[-1]:
            return array
        return array[..., np.arange(len(places))[:, None], places]


def fold_sums(controls: Float[Array, "*c folds m"], weights: Array) -> Float[Array, "folds *c"]:
    return namespace(controls).einsum("...bm,bm->b...", controls, weights)


def _in_one_fold(rows: Rows, weights: Float[Array, "folds m"]) -> Array:
    """A draw that recurs in another fold would predict itself, as after resampling."""
    present = weights.ravel() > 0
    first = first_occurrence(rows.position.reshape(-1, weights.size).T, present)
    fold = np.arange(weights.size) // weights.shape[1]
    recurs = (first[:, None] == first) & (fold[:, None] != fold) & present
    return ~recurs.any(1).reshape(weights.shape)
