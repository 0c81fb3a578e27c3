"""A method's own input for each draw, which is checked and flattened along with the draws."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from cvjax._bases.regression import Basis
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import location_and_scale, safe_divide


class PerDraw(eqx.Module):
    """Values at each draw, or a function of a draw. After `bind`, a slot in `Sample.extras`."""

    source: Any
    name: str = eqx.field(static=True)
    slot: int = eqx.field(static=True, default=-1)

    def read(self, sample: Sample) -> Float[Array, "n _"]:
        return sample.extras[self.slot]


def bind(method: PyTree) -> tuple[PyTree, tuple[PerDraw, ...]]:
    """Take every `PerDraw` out of a method, and leave its slot in its place."""
    found: list[PerDraw] = []

    def take(node: Any) -> Any:
        if not isinstance(node, PerDraw):
            return node
        found.append(node)
        return PerDraw(None, node.name, len(found) - 1)

    bound = jax.tree.map(take, method, is_leaf=lambda node: isinstance(node, PerDraw))
    return bound, tuple(found)


class GivenBasis(Basis):
    controls: PerDraw = eqx.field(static=True)
    unit: Float[Array, " p"]

    @property
    def size(self) -> int:
        return len(self.unit)

    def __call__(self, rows: Sample) -> Float[Array, "p n"]:
        return (self.controls.read(rows) * self.unit).T


def given_basis(controls: PerDraw, sample: Sample) -> GivenBasis:
    """The controls at unit spread, so that their squares stay in range."""
    return GivenBasis(
        controls, safe_divide(1, location_and_scale(controls.read(sample), sample.weights)[1])
    )
