"""The floor that rounding puts under an error bar. No residual shows a bias from rounding.

Each value is known to within some width b, which `gauge.py` finds. The floor is how far that can
move the estimate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cvjax._data.order import sort_columns
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.arrays import added_at, namespace


class Rounding(NamedTuple):
    """For m of the k quantities, each of the `values` stands for a number within `widths` of it.

    Attributes:
        written: Which quantities were computed in full, and rounded only as text.
        places: Where the m quantities stand among all `size` of them.
    """

    values: Float[Array, "n m"]
    widths: Float[Array, "n m"]
    weights: Float[Array, " n"]
    written: Bool[Array, " m"]
    places: Int[np.ndarray, " m"]
    size: int

    def of_moments(self) -> Float[Array, " k"]:
        """The least standard error of each mean, and of each standard deviation."""
        xp, spread = namespace(self), location_and_scale(self.values, self.weights)[1]
        width = self.weights @ self.widths
        # Rounding alone errs both ways, which leaves a bias of order b^2 / sd, as in Sheppard's
        # correction. Arithmetic in a short format also rounds constants, and so shifts every draw.
        second = self.weights @ (self.widths * safe_divide(self.widths, spread))
        width = xp.where(self.written & (spread > 0), xp.minimum(width, second), width)
        return self._of_all(width)

    def of_quantiles(self, levels: Float[Array, " levels"]) -> Float[Array, "k levels"]:
        xp = namespace(self, levels)
        levels, weights = xp.tile(levels, (len(self.places), 1)), xp.asarray(self.weights)
        low, high = (sort_columns(xp.asarray(x), weights)[0].quantile(levels) for x in self._ends())
        return self._of_all((high - low) / 2)

    def of_chances(self, thresholds: Float[Array, "k levels"]) -> Float[Array, "k levels"]:
        xp, cuts = namespace(self, thresholds), thresholds[self.places]

        def within(widths: float) -> Array:
            low, high = (x[..., None] for x in self._ends(widths))
            return xp.einsum("n,nml->ml", self.weights, (low <= cuts) & (cuts < high))

        # Rounding piles about equally many draws on each nearby step, or a share b / sd if there
        # are few steps. Any further mass at a threshold is an atom of the quantity itself.
        spread = location_and_scale(self.values, self.weights)[1]
        share = xp.where(spread > 0, safe_divide(2 * self.weights @ self.widths, spread), 1)
        gathered = xp.maximum(within(3) - within(1), share[:, None])
        return self._of_all(xp.minimum(within(1), gathered) / 2)

    def _ends(self, widths: float = 1) -> tuple[Array, Array]:
        return self.values - widths * self.widths, self.values + widths * self.widths

    def _of_all(self, errors: Array) -> Array:
        return added_at(np.zeros((self.size, *errors.shape[1:])), self.places, errors)


def in_rows(parts: list[tuple[Rounding | None, np.ndarray]], size: int) -> Rounding | None:
    """Join roundings for a table of `size` rows. Each part gives its quantities' rows, or -1."""
    kept = []
    for part, rows in parts:
        if part and (shown := rows[part.places] >= 0).any():
            own = part.values, part.widths, part.written, rows[part.places]
            kept.append((part.weights, *(x[..., shown] for x in own)))
    if not kept:
        return None
    weights, *columns = zip(*kept)
    values, widths, written, places = map(namespace(columns).hstack, columns)
    return Rounding(values, widths, weights[0], written, places, size)
