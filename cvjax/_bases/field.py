"""Vector fields, and the product rule that makes new controls from old ones.

With s the score, a field V has the control c = div V + V . s, whose mean is zero. For a continuous
function h, the field h V has the control

    h c + V . grad h.

Here h depends on the draw through a few numbered variables u, so

    V . grad h = sum_u dh/du V . grad u.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from cvjax._runtime.arrays import materialised, namespace


class Factor(NamedTuple):
    """Functions h, and their derivatives in each variable that they depend on."""

    value: Array
    slopes: dict[int, Any]


class Field(NamedTuple):
    """Fields V, as their controls and V . grad u for each variable u. All arrays broadcast."""

    control: Array
    flow: dict[int, Any]

    def controls_times(self, factor: Factor) -> Array:
        """The controls of h V."""
        (control, flow), (value, slopes) = materialised((self, factor))
        result = value * control
        for name, slope in slopes.items():
            result += slope * flow[name]
        return result

    def times(self, factor: Factor) -> "Field":
        flow = {name: factor.value * rate for name, rate in self.flow.items()}
        return Field(self.controls_times(factor), flow)

    def crossed(self, factor: Factor) -> Array:
        """The controls of every field times every function. Both lie along axis -3."""
        field = jax.tree.map(lambda x: x[..., None, :, :], self)
        every = field.controls_times(jax.tree.map(lambda x: x[..., None, :, :, :], factor))
        return every.reshape(*every.shape[:-4], -1, *every.shape[-2:])


def joined(*parts: Any) -> Any:
    """Fields, factors or controls, side by side along the third axis from the end."""
    xp = namespace(parts)

    def join(*arrays: Array) -> Array:
        shape = xp.broadcast_shapes(*((*x.shape[:-3], 1, *x.shape[-2:]) for x in arrays))
        whole = (xp.broadcast_to(x, (*shape[:-3], x.shape[-3], *shape[-2:])) for x in arrays)
        return xp.concatenate(list(whole), -3)

    return jax.tree.map(join, *parts)
