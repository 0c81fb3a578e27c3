"""Derivatives of the quantities and the model, which estimands supply to the default method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PyTree

from cvjax._checks.continuity import is_continuous
from cvjax._data.sample import Sample
from cvjax._families.indices import Gradients, Indices, find_indices
from cvjax._inputs.curvature import ModelDerivatives, if_possible, with_derivatives
from cvjax._inputs.layout import Layout
from cvjax._runtime.arrays import on_host
from cvjax._runtime.memo import Memo
from cvjax._runtime.route import placed


class Calculus(NamedTuple):
    """The functions that give derivatives. A part is None if unknown, or unused by the method.

    Attributes:
        layout: The layout of a draw.
        function: The flat values at one draw.
        curvature: Finds the model's derivatives.
        kinks: Whether the method has controls with a kink.
        memo: Results cached by earlier questions about the same draws.
    """

    layout: Layout
    function: Callable[[PyTree], Array] | None
    curvature: Callable[[], ModelDerivatives | None] | None
    kinks: bool
    memo: Memo | None

    def with_derivatives(self, sample: Sample, integrands: Callable[[Array], Array]) -> Sample:
        """Add derivatives to the sample. `integrands` maps values to integrands, less squares."""
        with on_host():
            if not (self.function and self.curvature and (model := self.curvature())):
                return sample
            found = with_derivatives(placed(sample), lambda x: integrands(self._flat(x)), model)
        # The derivatives stay where they are, since JAX might round them to float32.
        added = {name: getattr(found, name) for name in ("derivatives", "by_draw", "further")}
        return sample._replace(**added)

    def indices(self, sample: Sample, thresholds: Float[Array, "k levels"]) -> Indices | None:
        if not self.kinks:
            return None
        memo = self.memo or Memo()
        return find_indices(sample, thresholds, memo, lambda: self._gradients(sample))

    def _gradients(self, sample: Sample) -> Gradients | None:
        """The quantities' gradients, or None if a loop or a callback has no derivative."""
        if not self.function:
            return None
        flat, vectors = self._flat, jax.ShapeDtypeStruct(sample.shifted.shape, sample.weights.dtype)
        along = if_possible(lambda x, step: jax.jvp(flat, (x,), (step,))[1], vectors, vectors)
        # Make a pass for each quantity or for each coordinate, whichever are fewer.
        mode = jax.jacrev if sample.integrands < sample.dimension else jax.jacfwd
        jacobian = if_possible(mode(flat), vectors)
        return along and jacobian and Gradients(is_continuous(sample, along), jacobian)

    def _flat(self, x: Float[Array, " d"]) -> Float[Array, " k"]:
        assert self.function is not None
        return self.function(self.layout.unflatten(x)).astype(x.dtype)
