"""The quantities that are controlled, a few at a time, and the lines that their controls follow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._bases.regression import nearest_coordinates
from cvjax._data.sample import Sample
from cvjax._families.design import Design, laid_out
from cvjax._families.lines import Affine, Line
from cvjax._families.rows import Rows
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import map_over, namespace
from cvjax._runtime.memo import Memo

# Enough quantities for matrix products to run at full speed, and few enough to stay near the cache.
_GROUP = 16


class Responses(NamedTuple):
    """The quantities at some `places` of a `sample`.

    Attributes:
        sources: Each quantity's column in `Sample.by_draw`. Indicators of one quantity share one.
        targets: Each quantity, and then its square if that is wanted.
        rows: The design's rows, with these quantities' columns of `Sample.by_draw` as `given`.
        lines: A cache, since finding a line takes a regression. Under `jit`, a line that is first
            asked for inside a `cond` must not be used outside it.
    """

    design: Design
    sample: Sample
    places: Int[Array, " k"]
    sources: Int[Array, " k"]
    targets: Float[Array, "k t folds m"]
    rows: Rows
    lines: Memo

    @property
    def values(self) -> Float[Array, "k folds m"]:
        return self.targets[:, 0]

    @property
    def axis(self) -> Line:
        """For each quantity, the coordinate that explains it best, and the field along it.

        The controls of this line are exact if that coordinate is independent of the others.
        """
        return self.lines.once("axis", self._axis)

    @property
    def linear(self) -> Line:
        """The quantity's best linear predictor, and the affine field whose control tracks it best.

        For a Gaussian, the controls of this line are exact.
        """
        return self.lines.once("linear", self._linear)

    def _axis(self) -> Line:
        design, xp = self.design, namespace(self.targets)
        z, values = (x.reshape(len(x), -1) for x in (design.rows.position, self.values))
        nearest = nearest_coordinates(z, values, design.weights.ravel())
        axis = (nearest[:, None] == xp.arange(len(z))) * design.moves
        return Line(axis[None], Affine(axis[None]))

    def _linear(self) -> Line:
        design, spread = self.design, self.design.frame.spread
        if self.sample.derivatives is not None:
            # The mean gradient a, and the field C a, where -inv(C) is the mean Hessian of log p.
            a, field = (x[self.places][None] for x in self.sample.derivatives[2:])
            return Line(design.unit_spread(a * spread), Affine(field * safe_divide(1, spread)))
        if design.on_controls is None:
            return self.axis
        direction = design.predictor(self.values)
        return Line(direction, design.field_along(direction, self.values))


def responses_at(design: Design, seen: Sample, places: Int[Array, " k"]) -> Responses:
    """The standardised quantities at `places`. `seen` is the sample, thinned as the design is."""
    xp, count = namespace(places), seen.targets
    columns = (places[:, None] * count + np.arange(count)).ravel()
    quantities = max([1, *(x.shape[1] for x in seen.by_draw.values())])
    sources = places * quantities // (seen.integrands // count)

    def taken(array: Array) -> Array:
        return xp.asarray(array, design.weights.dtype)

    def read(x: Sample) -> tuple[Array, dict[str, Array]]:
        raw, centre, scale = (taken(y[..., columns]) for y in (x.raw_values, x.centre, x.scale))
        given = {name: taken(y[:, sources]) for name, y in x.by_draw.items()}
        return ((raw - centre) / scale).reshape(x.size, -1, count), given

    targets, given = laid_out(read, seen, design.folds)
    rows = design.rows._replace(given=given)
    return Responses(design, seen, places, sources, targets, rows, Memo())


def over_groups(function: Callable[[Array], Any], sample: Sample) -> Any:
    """Stack `function(places)` over groups of equal size. The last repeats its last quantity."""
    xp, count = namespace(sample), sample.integrands // sample.targets
    groups = -(-count // group_size(count))
    places = np.minimum(np.arange(groups * group_size(count)), count - 1).reshape(groups, -1)
    return map_over(function, xp.asarray(places), label="Controlling quantities")


def group_size(count: int) -> int:
    # An even number of groups keeps two cores busy, once there is enough for each to do.
    return count if count <= _GROUP // 2 else -(-count // (2 * -(-count // (2 * _GROUP))))
