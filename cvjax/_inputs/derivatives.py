"""What an estimand can ask of the functions behind its values, for the default's own controls."""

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
    """Each part is None where it is not known, or the method has no use for it.

    Attributes:
        layout: That of a draw.
        function: The flat values at one draw.
        curvature: Finds the model's derivatives.
        kinks: Whether the method has controls with a kink.
        memo: What earlier questions left.
    """

    layout: Layout
    function: Callable[[PyTree], Array] | None
    curvature: Callable[[], ModelDerivatives | None] | None
    kinks: bool
    memo: Memo | None

    def with_derivatives(self, sample: Sample, integrands: Callable[[Array], Array]) -> Sample:
        """`integrands` maps the values to the sample's integrands, other than any squares."""
        with on_host():
            if not (self.function and self.curvature and (model := self.curvature())):
                return sample
            found = with_derivatives(placed(sample), lambda x: integrands(self._flat(x)), model)
        # The derivatives stay where they are, since JAX might round them to float32.
        return sample._replace(derivatives=found.derivatives, by_draw=found.by_draw)

    def indices(self, sample: Sample, thresholds: Float[Array, "k levels"]) -> Indices | None:
        if not self.kinks:
            return None
        memo = self.memo or Memo()
        return find_indices(sample, thresholds, memo, lambda: self._gradients(sample))

    def _gradients(self, sample: Sample) -> Gradients | None:
        """None without derivatives, which a loop or a callback may lack."""
        if not self.function:
            return None
        flat, vectors = self._flat, jax.ShapeDtypeStruct(sample.shifted.shape, sample.weights.dtype)
        along = if_possible(lambda x, step: jax.jvp(flat, (x,), (step,))[1], vectors, vectors)
        # A pass for each quantity or for each coordinate, so that the time is linear in the larger.
        mode = jax.jacrev if sample.integrands < sample.dimension else jax.jacfwd
        jacobian = if_possible(mode(flat), vectors)
        return along and jacobian and Gradients(is_continuous(sample, along), jacobian)

    def _flat(self, x: Float[Array, " d"]) -> Float[Array, " k"]:
        assert self.function is not None
        return self.function(self.layout.unflatten(x)).astype(x.dtype)
