"""The probability of an event, and the sd of its indicator, given a margin for its boundary."""

from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.sample import Sample
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._estimands.base import Integrands, Units
from cvjax._estimands.distribution import AbstractDistribution, Cuts, indicators
from cvjax._estimands.inversion import Tail, probability
from cvjax._estimands.moments import sd_variance
from cvjax._inputs.quantities import Quantities
from cvjax._numerics.linalg import safe_sqrt
from cvjax._runtime.arrays import namespace


class Events(AbstractDistribution):
    """Probabilities of events. Each quantity is a margin: positive about where its event holds.

    The event itself is averaged, and the margin only places the controls' kink. A margin that is
    wrong at some draws lowers the gain. A margin that is wrong only between the draws biases the
    estimate, so `misses` sets a floor under the error.

    Attributes:
        outcomes: Whether each event holds at each draw.
        misses: Roughly the chance that each margin has the wrong sign.
    """

    of_values: ClassVar[bool] = False
    outcomes: Bool[Array | np.ndarray, "n k"]
    misses: Float[Array | np.ndarray, " k"]

    def _cut(self, sample: Sample) -> tuple[Array, Sample, Cuts]:
        xp = namespace(sample)
        zeros = xp.zeros((sample.integrands, 1), sample.weights.dtype)
        return zeros, *indicators(sample, ~xp.asarray(self.outcomes)[..., None], zeros)

    def _invert(self, cuts: Cuts, controlled: Tail, plain: Tail) -> tuple[Tail, Tail, Array]:
        # Margin and event may differ in a region that all n draws missed, of chance up to 1 / n.
        xp = namespace(cuts)
        unseen = xp.minimum(self.misses[:, None], 1 / cuts.draws) ** 2
        controlled = controlled._replace(variance=xp.maximum(controlled.variance, unseen))
        ours, without = (probability(x, *cuts[:3], True) for x in (controlled, plain))
        return ours, without, xp.ones_like(cuts.below)

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, chances = namespace(plain), super().answers(integrands, controlled, plain)

        def with_sd(chance: Mean) -> Mean:
            p, v = chance.value, chance.variance
            error = sd_variance(p * (1 - p), (1 - 2 * p) ** 2 * v, v)
            sd = Mean(safe_sqrt(p * (1 - p)), error, chance.dof, chance.tail_k)
            return jax.tree.map(lambda *both: xp.stack(both, 1).ravel(), chance, sd)

        centre, scale, rare = (x.repeat(2) for x in (chances.centre, chances.scale, chances.rare))
        both = with_sd(chances.controlled), with_sd(chances.plain)
        return Answers(*both, centre, scale, np.repeat(chances.sources, 2, 1), rare)

    def units(self, quantities: Quantities) -> Units:
        return Units()
