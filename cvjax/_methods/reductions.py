"""One question's integrands, as samples of a marginal."""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cvjax._blocks.chances import NONE, chance_controls, find_owners
from cvjax._blocks.differences import Differenced
from cvjax._blocks.gaussians import Function
from cvjax._blocks.hierarchy import Hierarchy
from cvjax._blocks.marginal import Marginal
from cvjax._data.sample import Sample, select_integrands, with_values
from cvjax._families.indices import find_indices
from cvjax._families.study import Studies
from cvjax._runtime.arrays import in_parallel

# A share of an integrand's sd. A part this small would not stop a gain of a million.
_NEGLIGIBLE = 1e-3


class Reduced(NamedTuple):
    """A sample of g with the `chosen` integrands, of which only the `usable` ones are to count."""

    sample: Sample
    chosen: Bool[np.ndarray, " k"]
    usable: Bool[np.ndarray, " chosen"] | bool = True


class Reduction(abc.ABC):
    """What a kind of integrand must provide.

    Attributes:
        served: The quantities that need no fit of all the coordinates besides.
    """

    served: Bool[np.ndarray, " quantities"]

    @abc.abstractmethod
    def of(self, marginal: Marginal, sample: Sample, studies: Studies) -> list[Reduced]:
        """The sample's integrands, in the same units, for the marginal's draws."""


class Smooth(Reduction):
    """An integrand is served if it is a known function, and a sum of terms in one block and g."""

    def __init__(self, hierarchy: Hierarchy, sample: Sample, function: Function | None) -> None:
        self._function, self.served = None, np.zeros(sample.integrands // sample.targets, bool)
        if function is None:
            return
        x, blocks = hierarchy.trials, hierarchy.sets[0]
        other, some = np.roll(x, len(x) // 2, 0), blocks.halves(len(x))
        every = np.isin(np.arange(x.shape[1]), blocks.members)
        points = [np.where(mask, other, x) for mask in (False, some, every & ~some, every)]
        neither, first, second, both = np.split(function(np.concatenate(points)), 4)
        known = _is_known(neither, sample, hierarchy)
        additive = (abs(neither + both - first - second) <= _NEGLIGIBLE * sample.scale).all(0)
        # The controls see a function by its slopes, and an event has none.
        events = ((neither == neither.min(0)) | (neither == neither.max(0))).all(0)
        events &= np.ptp(sample.raw_values, axis=0) > 0
        self.served = (known & additive & ~events).reshape(-1, sample.targets).all(1)
        masked = function if known.all() else lambda x: np.where(known, function(x), 0)
        self._function = Differenced.of(masked, x)

    def of(self, marginal: Marginal, sample: Sample, studies: Studies) -> list[Reduced]:
        reduced, function = marginal.with_integrands(sample), self._function
        if function:
            added = np.concatenate(in_parallel(lambda x: x.of(function), marginal.corrections))
            reduced = reduced._replace(raw_values=reduced.raw_values + added)
        return [Reduced(reduced, np.ones(sample.integrands, bool))]


@dataclasses.dataclass
class Indicators(Reduction):
    """Those of quantities at or below thresholds.

    A quantity of g gets controls with a kink in g, if the method has those. One that is linear in a
    block gets its chance given g.
    """

    hierarchy: Hierarchy
    quantities: Sample
    function: Function | None
    thresholds: Float[np.ndarray, "k levels"]
    kinks: bool

    def __post_init__(self) -> None:
        self.served = np.zeros(self.thresholds.size, bool)

    def of(self, marginal: Marginal, sample: Sample, studies: Studies) -> list[Reduced]:
        owners, trials = np.full(len(self.thresholds), NONE), self.hierarchy.trials
        if function := self.function:
            known = _is_known(function(trials), self.quantities, self.hierarchy)
            owners = np.where(known, find_owners(function, marginal.blocks, trials[:4]), NONE)
        events, found = marginal.with_integrands(sample), []
        if (owners >= 0).any():
            found.append(self._of_blocks(marginal, events, owners))
        if (owners == NONE).any() and events.dimension:
            found.append(self._of_rest(marginal, events, owners == NONE, studies))
        return [x for x in found if np.any(x.usable)]

    def _of_blocks(self, marginal: Marginal, events: Sample, owners: np.ndarray) -> Reduced:
        function, owned = self.function, owners >= 0
        assert function is not None
        rest = (lambda x: function(x)[:, owners >= 0]), owners[owned], self.thresholds[owned]
        added, linear = zip(*in_parallel(lambda x: chance_controls(x, *rest), marginal.corrections))
        owned[owned] = linear = np.all(linear, 0)
        reduced, chosen = self._selected(events, owned)
        values = reduced.raw_values + np.concatenate(added)[:, linear].reshape(reduced.size, -1)
        return Reduced(reduced._replace(raw_values=values), chosen, bool(linear.any()))

    def _of_rest(
        self, marginal: Marginal, events: Sample, wanted: np.ndarray, studies: Studies
    ) -> Reduced:
        reduced, chosen = self._selected(events, wanted)
        if not self.kinks:
            return Reduced(reduced, chosen)
        values = self.quantities.raw_values[marginal.rows][:, wanted].astype(float)
        found = find_indices(with_values(reduced, values), self.thresholds[wanted], None, studies)
        reduced = reduced._replace(thresholds=found.thresholds, by_draw=found.by_draw)
        # Elsewhere a kink is only known to lie between two of these draws, which are far apart.
        return Reduced(reduced, chosen, found.scale.smooth.ravel())

    def _selected(self, events: Sample, quantities: np.ndarray) -> tuple[Sample, np.ndarray]:
        chosen = quantities.repeat(self.thresholds.shape[1])
        return select_integrands(events, np.flatnonzero(chosen)), chosen


def _is_known(found: np.ndarray, sample: Sample, hierarchy: Hierarchy) -> Bool[np.ndarray, " k"]:
    """Whether what a function gave at the trial draws is what is to be averaged."""
    return (abs(found - sample.raw_values[hierarchy.rows]) <= _NEGLIGIBLE * sample.scale).all(0)
