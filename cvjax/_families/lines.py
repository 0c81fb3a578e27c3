"""Linear indices of a draw, and the affine fields that go with them."""

from typing import NamedTuple

from jaxtyping import Array, Float

from cvjax._bases.field import Field
from cvjax._families.rows import Rows

# The key of the index u in `Field.flow` and `Factor.slopes`. The hubs' keys are 0, 1 and 2.
INDEX = -1


class Affine(NamedTuple):
    """The fields V(z) = shift + stretch * z, whose control is V . s + sum(stretch)."""

    shift: Float[Array, "fits c d"]
    stretch: Float[Array, "fits c d"] | None = None

    def at(self, rows: Rows, hubs: Float[Array, "h d"], index: Array | None = None) -> Field:
        """The fields at the `rows`, with their flows along each hub and any `index` direction."""
        shift, stretch = self
        control = rows.dot(shift, rows.score)
        flow = {h: rows.each(shift @ axis) for h, axis in enumerate(hubs)}
        if index is not None:
            flow[INDEX] = rows.each((shift * index).sum(-1))
        if stretch is None:
            return Field(control, flow)
        control = (
            control + rows.dot(stretch, rows.position * rows.score) + rows.each(stretch.sum(-1))
        )
        for h, position in enumerate(rows.dot(hubs[None], rows.position)):
            flow[h] = flow[h] + rows.each(stretch @ hubs[h]) * position
        if index is not None:
            flow[INDEX] = flow[INDEX] + rows.dot(stretch * index, rows.position)
        return Field(control, flow)


class Line(NamedTuple):
    """For each quantity, an index u = direction . z of unit spread, and a field to move it."""

    direction: Float[Array, "fits k d"]
    field: Affine

    def at(
        self, rows: Rows, hubs: Float[Array, "h d"]
    ) -> tuple[Float[Array, "k 1 folds m"], Field]:
        control, flow = self.field.at(rows, hubs, self.direction)
        field = Field(control[:, None], {name: rate[:, None] for name, rate in flow.items()})
        return rows.dot(self.direction, rows.position)[:, None], field
