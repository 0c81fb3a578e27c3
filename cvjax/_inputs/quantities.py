"""What a question is about: values at the draws, in units that float32 can hold."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._data.kinds import Kinds
from cvjax._inputs.digits import far_origin, far_unit, subtract
from cvjax._inputs.draws import Draws
from cvjax._inputs.gauge import Measured
from cvjax._inputs.layout import Layout
from cvjax._inputs.rounding import Rounding


@dataclasses.dataclass(frozen=True, eq=False)
class Quantities:
    """The k entries of a user's `f`, which are `origin + unit * values`.

    Attributes:
        layout: The layout of one output of `f`.
        name: What messages call the argument.
        function: `f`, as a function of one of the sampler's draws, if that is known.
        rounding: The rounding of `f`, if it is coarse enough to matter.
        of_named: `f`, as a function of a run's named variables, if it is one.
    """

    values: PyTree
    layout: Layout
    kinds: Kinds
    name: str = "f"
    function: Callable[[PyTree], PyTree] | None = None
    origin: Float[np.ndarray, " k"] | None = None
    unit: Float[np.ndarray, " k"] | None = None
    rounding: Rounding | None = None
    of_named: Callable[[PyTree], PyTree] | None = None

    def at(self, draw: PyTree) -> Float[Array, " k"]:
        """The flat `values` at one draw."""
        assert self.function is not None
        return self._flat_values(self.function(draw))

    def at_named(self, variables: PyTree) -> Float[Array, " k"]:
        assert self.of_named is not None
        return self._flat_values(self.of_named(variables))

    def _flat_values(self, output: PyTree) -> Float[Array, " k"]:
        leaves = jax.tree.leaves(output)
        return self.as_values(jnp.concatenate([jnp.ravel(x) for x in leaves]) * 1.0)

    def as_values(self, flat: Float[Array, "*rows k"]) -> Float[Array, "*rows k"]:
        """Convert from the user's units to those of `values`."""
        flat = flat if self.origin is None else flat - self.origin
        return flat if self.unit is None else flat / self.unit

    def beside(self, other: "Quantities", name: str) -> "Quantities":
        """Join these quantities and then the `other` ones. Their `rounding` is dropped."""
        both, (first, second) = (self, other), (self.function, other.function)

        def joined(field: str, otherwise: float) -> Any:
            parts = [(getattr(x, field), np.full(x.layout.size, otherwise)) for x in both]
            known = any(part is not None for part, _ in parts)
            return _flat([usual if x is None else x for x, usual in parts]) if known else None

        structure = jax.tree.structure(values := (self.values, other.values))
        return Quantities(
            values,
            Layout(structure, self.layout.shapes + other.layout.shapes),
            Kinds(*map(_flat, zip(self.kinds, other.kinds))),
            name,
            first and second and (lambda draw: (first(draw), second(draw))),
            joined("origin", 0.0),
            joined("unit", 1.0),
        )

    def in_range(self) -> "Quantities":
        """Scale on the host any values that float32 has no range for."""
        leading = jax.tree.leaves(self.values)[0].ndim - len(self.layout.shapes[0])
        unit = far_unit(self.values, leading)
        if unit is None:
            return self
        values = jax.tree.map(lambda x, u: x if (u == 1).all() else x / u, self.values, unit)
        return dataclasses.replace(self, values=values, unit=_flat(unit))


def read_quantities(found: Measured, function: Any, name: str, draws: Draws) -> Quantities:
    values, leading = found.values, len(draws.axes)
    layout = Layout.of(values, leading)
    if layout.size == 0:
        raise ValueError(f"`{name}` has no entries.")
    events = _flat([np.full(x.shape[leading:], x.dtype == bool) for x in jax.tree.leaves(values)])
    origin = far_origin(values, leading)
    return Quantities(
        subtract(values, origin),
        layout,
        Kinds(events, events),
        name,
        function if callable(function) else None,
        None if origin is None else _flat(origin).astype(float),
        rounding=found.rounding,
    )


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
