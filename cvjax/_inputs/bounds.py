"""Find a fixed index past the end of an array, where JAX would read the last entry in silence."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal


def index_past_the_end(trace: ClosedJaxpr) -> tuple[int, int] | None:
    """The first index past the end, and its axis's length. Only constant indices are checked."""
    constants = dict(zip(trace.jaxpr.constvars, trace.consts))
    makers = {x: step for step in trace.jaxpr.eqns for x in step.outvars if len(step.outvars) == 1}

    def fixed(x: Any) -> Any:
        if isinstance(x, Literal):
            return x.val
        if x not in constants and x in makers:
            step = makers[x]
            inputs = [fixed(each) for each in step.invars]
            known = not step.primitive.multiple_results and all(i is not None for i in inputs)
            with jax.ensure_compile_time_eval():
                constants[x] = step.primitive.bind(*inputs, **step.params) if known else None
        return None if isinstance(constants.get(x), Tracer) else constants.get(x)

    def reads(step: JaxprEqn) -> Iterator[tuple[int, Any]]:
        """Yield each indexed axis and its indices, unless the user chose `clip` or `fill`."""
        if step.primitive is jax.lax.dynamic_slice_p:
            yield from enumerate(map(fixed, step.invars[1:]))
        promised = step.params.get("mode") is jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
        at = fixed(step.invars[1]) if promised and step.primitive is jax.lax.gather_p else None
        if at is not None:
            axes = step.params["dimension_numbers"].start_index_map
            yield from zip(axes, np.moveaxis(np.asarray(at), -1, 0))

    for step in trace.jaxpr.eqns:
        for axis, indices in reads(step):
            length = np.shape(step.invars[0].aval)[axis]  # pyright: ignore
            if indices is not None and (last := np.asarray(indices).max(initial=-1)) >= length:
                return int(last), length
    return None
