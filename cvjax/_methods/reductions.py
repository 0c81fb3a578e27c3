"""Correct the integrands of one question, to give samples of g alone."""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cvjax._blocks.chances import NONE, SEVERAL, chance_controls, find_owners
from cvjax._blocks.differences import Differenced
from cvjax._blocks.gaussians import Function, on_points
from cvjax._blocks.hierarchy import Hierarchy
from cvjax._blocks.marginal import Marginal
from cvjax._blocks.roughness import is_represented
from cvjax._blocks.structure import Blocks
from cvjax._data.sample import Sample, with_values
from cvjax._families.indices import find_indices
from cvjax._runtime.arrays import in_parallel
from cvjax._runtime.memo import Memo

# Values within this share of an integrand's sd count as equal. It is far above rounding, and far
# below the gap between two different functions.
SAME_VALUE = 1e-3


class Reduced(NamedTuple):
    """A sample of g with the `chosen` integrands, of which only the `usable` ones are to count.

    Attributes:
        complete: The integrands that no longer depend on the blocks, so that only g limits their
            gain.
    """

    sample: Sample
    chosen: Bool[np.ndarray, " k"]
    usable: Bool[np.ndarray, " chosen"] | bool = True
    complete: Bool[np.ndarray, " chosen"] | bool = False


class Reduction(abc.ABC):
    @abc.abstractmethod
    def of(self, marginal: Marginal, sample: Sample, memo: Memo) -> list[Reduced]:
        """The integrands that can be corrected, as samples of g, in the units of `sample`."""


class Smooth(Reduction):
    """Integrands that are smooth functions of the draw."""

    def __init__(self, hierarchy: Hierarchy, sample: Sample, function: Function) -> None:
        self._known = _is_known(function, sample, hierarchy)
        self._function, self._trials = Differenced.of(function, hierarchy.trials), hierarchy.trials

    def of(self, marginal: Marginal, sample: Sample, memo: Memo) -> list[Reduced]:
        if not self._known.any():
            return []
        values = marginal.values(sample, self._function.function)
        values += np.concatenate(in_parallel(lambda x: x.of(self._function), marginal.corrections))
        usable = is_represented(marginal, sample, self._function.function)
        usable &= self._known & np.isfinite(values).all(0)
        chosen = np.repeat(usable.reshape(-1, sample.targets).all(1), sample.targets)
        complete = marginal.is_accurate and self._is_separable(marginal.blocks, sample)[chosen]
        return [
            Reduced(_sample(marginal, sample, chosen, values[:, chosen]), chosen, True, complete)
        ]

    def _is_separable(self, blocks: Blocks, sample: Sample) -> Bool[np.ndarray, " k"]:
        """Which integrands are sums of terms that each depend on one block, and are not events.

        The correction removes only such terms, and sees only slopes. So it misses the product of
        two effects, and the jump of an indicator.
        """
        x, some = self._trials, blocks.halves(len(self._trials))
        masks = False, some, blocks.mask & ~some, blocks.mask
        points = np.array([np.where(mask, np.roll(x, len(x) // 2, 0), x) for mask in masks])
        neither, first, second, both = on_points(self._function.function, points)
        is_event = ((neither == neither.min(0)) | (neither == neither.max(0))).all(0)
        return (abs(neither + both - first - second) <= SAME_VALUE * sample.scale).all(
            0
        ) & ~is_event


@dataclasses.dataclass
class Indicators(Reduction):
    """Integrands that are indicators of quantities at or below thresholds.

    A quantity that is linear in one block gets its chance given g. A quantity of g alone gets
    controls with a kink, if the method has `kinks`.
    """

    hierarchy: Hierarchy
    quantities: Sample
    function: Function
    thresholds: Any
    kinks: bool

    def of(self, marginal: Marginal, sample: Sample, memo: Memo) -> list[Reduced]:
        values: Any = marginal.values(self.quantities, self.function)
        usable = _is_known(self.function, self.quantities, self.hierarchy)
        usable &= is_represented(marginal, self.quantities, self.function)
        owners = find_owners(self.function, marginal.blocks, self.hierarchy.trials[:4])
        owners = np.where(usable & np.isfinite(values).all(0), owners, SEVERAL)
        below, found = (values[..., None] <= self.thresholds).astype(float), []

        def reduced(wanted: Bool[np.ndarray, " k"]) -> Reduced:
            chosen, columns = wanted.repeat(below.shape[2]), below[:, wanted]
            return Reduced(
                _sample(marginal, sample, chosen, columns.reshape(len(below), -1)), chosen
            )

        if (owned := owners >= 0).any():
            controls, is_linear = self._chance_controls(marginal, owners)
            below[:, owned] += controls
            found.append(reduced(np.isin(np.arange(len(owners)), np.flatnonzero(owned)[is_linear])))
        if (of_g := owners == NONE).any() and marginal.sample.dimension:
            events = reduced(of_g)
            if self.kinks:
                quantities = with_values(marginal.sample, values[:, of_g])
                kinks = find_indices(quantities, self.thresholds[of_g], memo)
                kinked = events.sample._replace(thresholds=kinks.thresholds, by_draw=kinks.by_draw)
                # Unless a quantity is smooth in its index, the kink's place is known only to lie
                # between two rows. The rows are fewer than the draws, so that would cause a bias.
                events = events._replace(sample=kinked, usable=np.ravel(kinks.scale.smooth))
            found.append(events)
        return found

    def _chance_controls(
        self, marginal: Marginal, owners: Int[np.ndarray, " k"]
    ) -> tuple[Float[np.ndarray, "m owned levels"], Bool[np.ndarray, " owned"]]:
        owned = owners >= 0
        rest = (lambda x: self.function(x)[:, owned]), owners[owned], self.thresholds[owned]
        added, linear = zip(*in_parallel(lambda x: chance_controls(x, *rest), marginal.corrections))
        return np.concatenate(added), np.all(linear, 0)


def _sample(marginal: Marginal, sample: Sample, chosen: np.ndarray, values: np.ndarray) -> Sample:
    centre, scale = (x[chosen].astype(float) for x in (sample.centre, sample.scale))
    values = np.where(marginal.sample.weights[:, None] > 0, values, centre)
    return marginal.sample._replace(
        raw_values=values, centre=centre, scale=scale, targets=sample.targets
    )


def _is_known(function: Function, sample: Sample, hierarchy: Hierarchy) -> Bool[np.ndarray, " k"]:
    """Whether `function` reproduces each integrand. It cannot for one that was only stored."""
    gaps = function(hierarchy.trials) - np.asarray(sample.raw_values[hierarchy.rows])
    return np.max(abs(gaps), axis=0) <= SAME_VALUE * np.asarray(sample.scale)
