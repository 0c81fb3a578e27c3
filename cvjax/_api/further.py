"""Give the default its further points for one question, on either route."""

import functools
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from cvjax._blocks.hierarchy import Refused
from cvjax._data.folds import default_folds
from cvjax._data.sample import Sample
from cvjax._inputs.curvature import flat_density, if_possible
from cvjax._inputs.evaluate import Function
from cvjax._inputs.further import Reach, find_reach, further_for
from cvjax._inputs.layout import Layout
from cvjax._inputs.oracles import density_at, values_at
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._runtime.arrays import constant, on_host
from cvjax._runtime.memo import Memo
from cvjax._runtime.route import placed
from cvjax._runtime.traces import Program


@on_host()
def further_on_host(
    source: Source,
    density: Function | None,
    quantities: Quantities,
    memo: Memo,
    count: int,
    sample: Sample,
    smooth: Callable[[Array], Array],
) -> Sample | None:
    """The points are kept for later questions. There are none if the model raises an error."""
    sample, folds = placed(sample), default_folds(sample, count)

    def reached() -> Reach | None:
        function = density_at(sample, source, density)
        try:
            return function and find_reach(sample, folds, function)
        except Refused:
            return None

    if not (reach := memo.once((Reach, folds), reached)):
        return None
    values, smooth = values_at(source, quantities, sample), placed(smooth)
    return further_for(sample, reach, lambda x: smooth(values(x)))  # pyright: ignore


def further_compiled(
    program: Program,
    function: Callable[[PyTree], Array],
    layout: Layout,
    count: int,
    sample: Sample,
    smooth: Callable[[Array], Array],
) -> Sample | None:
    """A compiled program cannot catch an error, so functions that may raise one get no points."""
    sample, smooth = constant((sample, smooth))
    like = jax.ShapeDtypeStruct(sample.shifted.shape, sample.weights.dtype)
    both = functools.partial(flat_density, program, layout), lambda x: function(layout.unflatten(x))
    density, values = (if_possible(x, like, callbacks=False) for x in both)
    if not (density and values):
        return None
    with jax.default_matmul_precision("highest"):
        reach = find_reach(sample, default_folds(sample, count), density)
        return reach and further_for(sample, reach, lambda x: smooth(values(x)))
