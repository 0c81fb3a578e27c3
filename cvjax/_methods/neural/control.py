"""A network as a control variate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.regression import LinearControl
from cvjax._data.angles import Chart, wrapped
from cvjax._data.folds import by_rows
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._methods.neural.operators import Embedded, NetworkInputs, exact, floats_per_row
from cvjax._numerics.linalg import location_and_scale
from cvjax._runtime.arrays import set_at


class NeuralControl(eqx.Module):
    """`polynomial + gate * unit * operator(trial)`, in the user's units until it is called.

    Users store these arrays with Equinox, in this order: a change needs a migration.

    Attributes:
        unit: The sd of what the network was asked to fit. With contexts, one serves all integrands.
        centre: The learned mean of what the network was asked to fit.
        gate: The factor on the network's control, which the held-out draws chose.
        chart: Where the angles are, and the centres about which the network takes their phases.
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
        return (self.polynomial(sample) + self.network(sample, self.contexts)) / sample.scale

    def network(self, sample: Sample, contexts: Array | None) -> Float[Array, "n k"]:
        """The network's part, always with the exact divergence."""
        trial = self.embedded(self.trial)
        width = floats_per_row(trial, sample.dimension, len(self.unit))

        def at(context: Array | None) -> Array:
            def block(rows: Sample) -> Array:
                each = None if context is None else jnp.repeat(context[None], rows.size, 0)
                return exact(trial, self.order, self.rows(rows, each))

            return by_rows(block, sample, width)

        values = at(None) if contexts is None else jax.lax.map(at, contexts)[..., 0].T
        return jnp.where(self.gate > 0, values * self.gate * self.unit, 0).astype(self.unit.dtype)

    def embedded(self, trial: Any) -> Embedded:
        places = self.chart.places if self.chart else ()
        at, (spread, backward) = np.array(places, int), (self.frame.spread, self.frame.backward)
        spreads = spread[at] * (1 if backward is None else backward[at, at])
        return Embedded(trial, (spread > 0).astype(spread.dtype), spreads, places)

    def rows(self, sample: Sample, context: Array | None) -> NetworkInputs:
        draws, scores = sample.shifted, sample.scores
        if self.chart and sample.angles:
            at = np.s_[:, np.array(self.chart.places)]
            draws = set_at(draws, at, wrapped(sample.angles.phases - self.chart.centres))
            scores = set_at(scores, at, sample.angles.scores)
        return NetworkInputs(self.frame.position(draws), self.frame.score(scores), context)


def network_frame(sample: Sample, whiten: Callable[[Array, Array], Whitening]) -> Whitening:
    """The map to the network's inputs. Angles are only scaled: mixing would break their period."""
    if not (sample.chart and sample.angles):
        return whiten(sample.shifted, sample.weights)
    at, phases = np.array(sample.chart.places), wrapped(sample.angles.phases - sample.chart.centres)
    frame = whiten(set_at(sample.shifted, np.s_[:, at], 0), sample.weights)
    spreads = location_and_scale(phases, sample.weights)[1]
    return dataclasses.replace(frame, spread=set_at(frame.spread, at, spreads))
