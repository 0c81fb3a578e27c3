"""Prepare `Auto` or `Conditional` for one question, with the model and the fits kept so far."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from cvjax._blocks.compiled import marginal_of, quadratures
from cvjax._blocks.differences import Differentiated
from cvjax._blocks.hierarchy import Hierarchy
from cvjax._data.sample import Sample
from cvjax._estimands.base import Integrands
from cvjax._inputs.curvature import flat_score, if_possible
from cvjax._inputs.layout import Layout
from cvjax._inputs.oracles import has_function, values_at
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._methods.auto import PreparedAuto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.conditional import Conditional
from cvjax._methods.marginalised import Corrected, Marginalised
from cvjax._methods.reductions import Indicators, Smooth
from cvjax._runtime.arrays import constant, on_host
from cvjax._runtime.memo import Memo
from cvjax._runtime.route import placed
from cvjax._runtime.traces import Program


def prepared_method(
    method: AbstractMethod,
    memo: Memo,
    hierarchy: Hierarchy | None,
    source: Source,
    quantities: Quantities,
    integrands: Integrands,
    with_model: Callable[[Sample], Sample],
) -> AbstractMethod:
    """`Auto` or `Conditional` with its kept fits and any blocks, for an eager call on a CPU."""
    sample, smooth, below = placed((integrands.sample, integrands.smooth, integrands.below))
    explicit = isinstance(method, Conditional)
    unchanged = method if explicit else PreparedAuto(memo)
    if not (hierarchy and (smooth or below) and has_function(source, quantities)):
        return unchanged
    with on_host():
        # If every coordinate is in a block, the blocks are independent, and the default's own
        # controls are enough.
        if not (explicit or (hierarchy.sets and len(hierarchy.sets[0].rest))):
            return unchanged
        values = values_at(source, quantities, sample)
        if smooth:
            reduction = Smooth(hierarchy, sample, lambda x: smooth(values(x)))
        else:
            reduction = Indicators(hierarchy, below[0], values, below[1], method.traits.thresholds)
    if isinstance(method, Conditional):
        return Marginalised(method.method, hierarchy, reduction, None, memo)
    return Marginalised(method, hierarchy, reduction, with_model, memo)


def traced_method(
    method: Conditional,
    density: Program,
    function: Callable[[PyTree], Array],
    layout: Layout,
    integrands: Integrands,
    _: Callable[[Sample], Sample],
) -> AbstractMethod:
    """Prepare `Conditional` with known blocks for compiling. `function` gives `f`'s flat values."""
    assert method.blocks is not None
    sample, smooth = constant(integrands.sample), integrands.smooth
    if smooth is None:
        return method
    score = _with_slopes(functools.partial(flat_score, density, layout), sample)
    values = _with_slopes(lambda x: smooth(function(layout.unflatten(x))[None])[0], sample)
    with jax.default_matmul_precision("highest"):
        marginals = [marginal_of(sample, x, score, values) for x in quadratures(method.blocks)]
    return Corrected(method.method, marginals)


def _with_slopes(flat: Callable[[Array], Array], sample: Sample) -> Differentiated:
    dtype = sample.weights.dtype
    points = jax.ShapeDtypeStruct(sample.shifted.shape, dtype)
    at = if_possible(flat, points)
    along = if_possible(lambda x, v: jax.jvp(flat, (x,), (v,))[1], points, points)
    if at is None or along is None:
        raise ValueError(
            "In a compiled program, `Conditional` needs the derivatives of `f` and of the score, "
            "for many draws at once, and JAX cannot give those. Call it eagerly, on NumPy draws."
        )
    return Differentiated(
        lambda x: at(x.astype(dtype)).astype(float),
        lambda x, v: along(x.astype(dtype), v.astype(dtype)).astype(float),
    )
