"""Circular means and sds (Mardia and Jupp, 2000), with errors by the delta method.

Let w be the radians in one unit of a quantity x. With C = E[cos wx] and S = E[sin wx],

    mean = atan2(S, C) / w,    variance = -log(C^2 + S^2) / w^2.

The integrands are a = sin(wx) / w and b = 2 (1 - cos wx) / w^2, which keep the digits of a narrow
angle. As w falls to 0 they become x and x^2, so rows that are not angles can stand among them.
"""

import math

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample, with_values
from cvjax._error_bars.answers import Answers
from cvjax._error_bars.batches import Mean
from cvjax._error_bars.residuals import linear_combination
from cvjax._estimands.base import Integrands
from cvjax._estimands.moments import MeansAndSds, sd_variance
from cvjax._inputs.derivatives import Calculus
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import namespace


class CircularMeansAndSds(MeansAndSds):
    """Circular means and sds. `rates` has each quantity's w, which is 0 if it is not an angle."""

    rates: Float[np.ndarray, " k"]

    def integrands(
        self, draws: Sample, values: Float[Array, "n k"], kinds: Kinds, calculus: Calculus
    ) -> Integrands:
        sample = with_values(draws, self._chords(values), targets=2)
        kinds = Kinds(kinds.step, kinds.bounded | (self.rates > 0))
        return Integrands(sample, Kinds(*(x.repeat(2) for x in kinds)), smooth=self._chords)

    def answers(self, integrands: Integrands, controlled: Mean, plain: Mean) -> Answers:
        xp, centre, scale = namespace(plain), integrands.sample.centre, integrands.sample.scale
        places, w = np.arange(len(centre)).reshape(-1, 2), self.rates.astype(centre.dtype)
        usual = self._moments(centre)
        origins = xp.stack([usual[0], safe_sqrt(usual[1])], 1)
        unit = scale[1::2] / xp.where(usual[1] > 0, 2 * origins[:, 1], 1)
        units = xp.stack([scale[::2], unit], 1)

        def of(mean: Mean) -> tuple[Mean, Array]:
            both = centre + scale * mean.value
            (angle, variance), a, cosine = self._moments(both), both[::2], 1 - w**2 * both[1::2] / 2
            steps = scale[places] * safe_divide(1, xp.hypot(cosine, w * a) ** 2)[:, None]
            first = linear_combination(mean, places, steps * xp.stack([cosine, w**2 * a / 2], 1))
            slopes = (steps * xp.stack([-2 * a, cosine], 1))[:, ::-1]
            second = linear_combination(mean, places[:, ::-1], slopes)
            error = sd_variance(variance, second.variance, first.variance)
            sd = Mean(safe_sqrt(variance), error, second.dof, second.tail_k)
            first = Mean(angle, first.variance, first.dof, first.tail_k)
            table = jax.tree.map(lambda *x: xp.stack(x, 1).ravel(), first, sd)
            value = (table.value - origins.ravel()) / units.ravel()
            return Mean(
                value, table.variance / units.ravel() ** 2, table.dof, table.tail_k
            ), variance

        (ours, variance), (without, _) = of(controlled), of(plain)
        undefined = ((variance <= 0) & (usual[1] > 0))[:, None] & np.array([False, True])
        sources = np.stack([places, places[:, ::-1]], 1)
        rest = sources, None, undefined.ravel(), "variance"
        return Answers(ours, without, origins.ravel(), units.ravel(), *rest)

    def _chords(self, x: Float[Array, "n k"]) -> Float[Array, "n 2*k"]:
        xp = namespace(x)
        turns = x * (self.rates / math.tau).astype(x.dtype)
        return xp.stack([x * xp.sinc(2 * turns), (x * xp.sinc(turns)) ** 2], -1).reshape(len(x), -1)

    def _moments(self, means: Float[Array, " both"]) -> tuple[Array, Array]:
        """The circular means and variances, from the means of a and b."""
        xp, a, b, is_angle = namespace(means), means[::2], means[1::2], self.rates > 0
        w = namespace(self.rates).where(is_angle, self.rates, 1).astype(means.dtype)
        # This is 1 - C^2 - S^2, which rounding may take to 1 for a uniform angle.
        spread = xp.minimum(w**2 * (b - a**2 - (w * b / 2) ** 2), 1 - np.finfo(means.dtype).eps)
        mean, variance = xp.arctan2(w * a, 1 - w**2 * b / 2) / w, -xp.log1p(-spread) / w**2
        return xp.where(is_angle, mean, a), xp.where(is_angle, variance, b - a**2)
