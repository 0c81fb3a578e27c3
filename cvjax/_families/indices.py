"""For each quantity, an index u to put a kink on, and fields V that move it. See `thresholds.py`.

u is a linear function of the draw, if the quantity rises with such a function. Otherwise u is the
quantity itself, if the quantity is continuous and its gradient is known. Failing both, u is the
linear function that tracks the quantity best. In each case the controls have mean zero.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._bases.field import Field, joined
from cvjax._data.folds import default_folds, in_blocks
from cvjax._data.order import sort_columns
from cvjax._data.sample import Sample, Thresholds
from cvjax._families.density import Scale, scale_at
from cvjax._families.design import design_of, seen_by_fits
from cvjax._families.hubs import HUBS, QUADRATIC, Hubs
from cvjax._families.lines import INDEX, Affine, Line
from cvjax._families.responses import over_groups, responses_at
from cvjax._families.rows import by_fold, standard_rows
from cvjax._families.single_index import single_index
from cvjax._families.thresholds import FIELDS, packed
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.arrays import cond, map_over, namespace, with_dtype
from cvjax._runtime.limits import require_bytes
from cvjax._runtime.memo import Memo

# The most entries of Jacobians that are held at once.
_MOST_FLOATS = 2**22


class Gradients(NamedTuple):
    """What is known of the quantities as a function.

    Attributes:
        continuous: Which quantities are continuous. See `_checks/continuity.py`.
        jacobian: Their gradients at each of some draws.
    """

    continuous: Bool[Array, " k"]
    jacobian: Callable[[Array], Float[Array, "n k d"]]


class Indices(NamedTuple):
    """The `thresholds` and `by_draw` for a `Sample` of indicators, and each threshold's `Scale`."""

    thresholds: Thresholds
    by_draw: dict[str, Array]
    scale: Scale


def find_indices(
    sample: Sample,
    thresholds: Float[Array, "k levels"],
    memo: Memo,
    gradients: Callable[[], Gradients | None] = lambda: None,
) -> Indices:
    """Find each quantity's index, and express its thresholds as values of that index.

    `gradients` compiles a program, so it is called only if some quantity does not rise with a
    linear index.
    """
    what = f"The thresholds of {sample.integrands:,} quantities"
    require_bytes(128 * sample.raw_values.size, what, "Ask for fewer at a time.")
    xp, search, k = namespace(sample), _IndexSearch(sample, memo), sample.integrands
    places, (direction, rising) = over_groups(lambda x: (x, search.direction(x)), sample)
    none = xp.zeros_like(rising)
    still = xp.zeros((*places.shape, FIELDS, *search.weights.shape), direction.dtype)

    def curved() -> tuple[Array, Array]:
        if (known := gradients()) is None:
            return none, still
        exact = ~rising & known.continuous[places]
        flows = functools.partial(search.flows, known, places, direction, exact)
        return exact, cond(exact.any(), flows, lambda: still)

    exact, along = cond(rising.all(), lambda: (none, still), curved)
    found = map_over(search.ingredients, places, direction, exact, along, thresholds[places])
    index, cuts, scale = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:k], found)
    return Indices(
        Thresholds(cuts.ravel(), search.hubs), {"index": xp.moveaxis(index, -1, 0)}, scale
    )


class _IndexSearch:
    """Fits indices and fields to the design's draws, and then evaluates them at every draw."""

    def __init__(self, sample: Sample, memo: Memo) -> None:
        folds, xp = default_folds(sample), namespace(sample)
        self.design = design = design_of(sample, folds, memo)
        self.seen, dtype = seen_by_fits(sample, folds), design.weights.dtype
        self.sample, (self.index, self.real) = with_dtype(sample, dtype), folds.index()
        self.rows = standard_rows(design.frame, self.sample, design.rows.fits, self.index)
        self.weights = self.sample.weights[self.index] * self.real
        axes, zero = xp.zeros((HUBS, sample.dimension), dtype), xp.zeros((HUBS, 1, 1), dtype)
        self.hubs = design.hubs or Hubs(axes, zero, zero, zero, xp.zeros(QUADRATIC, dtype))

    def direction(self, places: Array) -> tuple[Float[Array, "fits k d"], Bool[Array, " k"]]:
        """The direction of each quantity's linear index, and whether the quantity rises with it."""
        responses, values = responses_at(self.design, self.seen, places), self._values(places)
        xp, axis = namespace(values), responses.axis.direction
        axis, rising = self._oriented(
            xp.broadcast_to(axis, (len(self.index) + 1, *axis.shape[1:])), values
        )
        if self.design.on_position is None:
            return axis, rising

        def fitted() -> tuple[Array, Array]:
            line, straight = self._oriented(self.design.predictor(responses.values), values)
            curve = xp.where(straight[:, None], line, single_index(self.design, responses))
            return self._oriented(xp.where(rising[:, None], axis, curve), values)

        return cond(rising.all(), lambda: (axis, rising), fitted)

    def fields(self, places: Array, direction: Array, exact: Array) -> Affine:
        """The affine field that best controls each index. Where `exact`, u is the quantity."""
        design = self.design
        own = responses_at(design, self.seen, places).values
        linear = design.rows.dot(direction, design.rows.position)
        values = namespace(own).where(exact[:, None, None], own, linear)
        shift, stretch = design.field_along(direction, values)
        stretch = None if stretch is None else _levelled(stretch, direction**2)
        return Affine(_levelled(shift, direction), stretch)

    def ingredients(
        self, places: Array, direction: Array, exact: Array, along: Array, thresholds: Array
    ) -> tuple[Float[Array, "k _ n"], Float[Array, "k levels"], Scale]:
        """The `packed` index and fields at each draw, the cuts, and their `Scale`.

        `along` has the `flows` of the `exact` quantities, which are their own indices.
        """
        xp, rows, flag = namespace(direction), self.rows, exact[:, None, None]
        u = xp.where(flag, self._values(places), rows.dot(direction, rows.position))
        shift, stretch = self.fields(places, direction, exact)
        parts = Affine(shift), Affine(0 * direction, stretch), Affine(direction)
        control, flow = joined(
            *(Line(direction, part).at(rows, self.hubs.axes)[1] for part in parts)
        )
        flow[INDEX] = xp.where(flag[..., None], along, flow[INDEX])

        fields, raw = Field(control, flow), by_fold(self.sample.raw_values[:, places], self.index)
        cuts, scale = scale_at(thresholds, raw, u, fields, self.weights)
        index = packed(u[:, None], fields, self.hubs.at(rows))
        index = index.reshape(*index.shape[:2], -1)[..., np.flatnonzero(self.real)]
        # This array is large, and float32's rounding is far below any quantile's error.
        return index.astype(np.float32), cuts, scale

    def flows(
        self, gradients: Gradients, places: Array, direction: Array, exact: Array
    ) -> Float[Array, "groups k fields folds m"]:
        """V . grad u at each draw, for u the quantity. One Jacobian serves all the groups."""
        xp, sample, frame = namespace(places), self.sample, self.design.frame
        unit = frame.spread / sample.scale[places][..., None]
        shift, stretch = map_over(self.fields, places, direction, exact)
        stretch = 0 * shift if stretch is None else stretch

        def of_fold(fit: Array, index: Array) -> Array:
            def of_draws(x: Array) -> Array:
                slopes = gradients.jacobian(x + sample.origin)[:, places] * unit
                stretched = slopes * frame.position(x)[:, None, None]
                pairs = (slopes, shift), (stretched, stretch), (slopes, direction)
                return xp.stack([xp.einsum("ngkd,gkd->ngk", a, b[:, fit]) for a, b in pairs], -1)

            return in_blocks(of_draws, sample.shifted[index], max(_MOST_FLOATS // unit.size, 1))

        along = map_over(of_fold, self.rows.fits, xp.asarray(self.index)).transpose(2, 3, 4, 0, 1)
        return xp.where(xp.isfinite(along).all((2, 3, 4), keepdims=True), along, np.nan)

    def _values(self, places: Array) -> Float[Array, "k folds m"]:
        sample = self.sample
        return by_fold(
            (sample.raw_values[:, places] - sample.centre[places]) / sample.scale[places],
            self.index,
        )

    def _oriented(self, direction: Array, values: Array) -> tuple[Array, Array]:
        """Rescale `direction` so that u has unit spread, and a positive correlation with `values`.

        The second result says whether the values rise with u at every draw.
        """
        xp, weights = namespace(values), self.weights.ravel()
        u, values = (
            x.reshape(len(x), -1) for x in (self.rows.dot(direction, self.rows.position), values)
        )
        unit = safe_divide(
            xp.where((u * values) @ weights < 0, -1.0, 1.0).astype(u.dtype),
            safe_sqrt(u**2 @ weights),
        )
        ordered, order = sort_columns(u.T * unit, weights)
        falls = xp.maximum(-xp.diff(xp.take_along_axis(values, order, 1)), 0)
        # Rounding swaps the odd pair of near neighbours.
        rising = xp.where(xp.isfinite(ordered.values[:, 1:]), falls, 0).sum(1) < 1e-3
        return direction * unit[:, None], rising


def _levelled(
    parameters: Float[Array, "fits k d"], along: Float[Array, "fits k d"]
) -> Float[Array, "fits k d"]:
    """Give each fold's parameters the component `along` the index that the fit to all draws has.

    That component sets the size of a control's jump. If it differed between folds, no one
    coefficient could cancel the indicator's jump in all of them, and a fit would use the
    differences. They depend on the left-out draws, and on a skewed median give a bias as large as
    the noise.
    """
    gap = ((parameters[-1:] - parameters) * along).sum(-1, keepdims=True)
    return parameters + along * safe_divide(gap, (along**2).sum(-1, keepdims=True))
