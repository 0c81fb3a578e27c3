"""A network as a control variate."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._bases.regression import LinearControl
from cvjax._data.angles import Chart
from cvjax._data.folds import by_rows
from cvjax._data.sample import Sample, in_chart
from cvjax._data.whitening import Whitening
from cvjax._methods.neural.operators import NetworkInputs, exact, floats_per_row


class NeuralControl(eqx.Module):
    """`polynomial + gate * unit * operator(trial)`, in the user's units until it is called.

    Users store these arrays with Equinox, in this order: a change needs a migration.

    Attributes:
        unit: The size of what the network was asked to fit. With contexts, there is one for all.
        centre: The learned mean of that.
        gate: How much of the network's control the held-out draws supported.
        chart: That in which it was trained, since other draws would choose another.
    """

    trial: Any
    frame: Whitening
    polynomial: LinearControl
    unit: Float[Array, " m"]
    centre: Float[Array, " k"]
    gate: Float[Array, " m"]
    contexts: Float[Array, "k ..."] | None
    order: int = eqx.field(static=True)
    chart: Chart | None = None

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        sample = in_chart(sample, self.chart)
        return (self.polynomial(sample) + self.network(sample, self.contexts)) / sample.scale

    def network(self, sample: Sample, contexts: Array | None) -> Float[Array, "n k"]:
        """The network's part, always with the exact divergence."""
        width = floats_per_row(self.trial, sample.dimension, len(self.unit))

        def at(context: Array | None) -> Array:
            def block(rows: Sample) -> Array:
                each = None if context is None else jnp.repeat(context[None], rows.size, 0)
                return exact(self.trial, self.order, self.rows(rows, each))

            return by_rows(block, sample, width)

        values = at(None) if contexts is None else jax.lax.map(at, contexts)[..., 0].T
        return jnp.where(self.gate > 0, values * self.gate * self.unit, 0).astype(self.unit.dtype)

    def rows(self, sample: Sample, context: Array | None) -> NetworkInputs:
        return NetworkInputs(
            self.frame.position(sample.shifted), self.frame.score(sample.scores), context
        )
