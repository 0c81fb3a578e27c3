"""A method, with all that an eager call on a CPU knows of the model and keeps between questions."""

from collections.abc import Callable

from cvjax._blocks.hierarchy import Hierarchy
from cvjax._data.sample import Sample
from cvjax._estimands.base import Integrands
from cvjax._inputs.oracles import has_function, values_at
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._methods.auto import PreparedAuto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.conditional import Conditional
from cvjax._methods.marginalised import Marginalised
from cvjax._methods.reductions import Indicators, Smooth
from cvjax._runtime.arrays import on_host
from cvjax._runtime.memo import Memo
from cvjax._runtime.route import placed


def prepared_method(
    method: AbstractMethod,
    memo: Memo,
    hierarchy: Hierarchy | None,
    source: Source,
    quantities: Quantities,
    integrands: Integrands,
    with_derivatives: Callable[[Sample], Sample],
) -> AbstractMethod:
    """The `method` is `Auto` or `Conditional`."""
    sample, smooth, below = placed((integrands.sample, integrands.smooth, integrands.below))
    explicit = isinstance(method, Conditional)
    unchanged = method if explicit else PreparedAuto(memo)
    if not (hierarchy and (smooth or below) and has_function(source, quantities)):
        return unchanged
    with on_host():
        # With nothing in g the coordinates are independent, and the default's own controls serve.
        if not (explicit or (hierarchy.sets and len(hierarchy.sets[0].rest))):
            return unchanged
        values = values_at(source, quantities, sample)
        if smooth:
            reduction = Smooth(hierarchy, sample, lambda x: smooth(values(x)))
        else:
            reduction = Indicators(hierarchy, below[0], values, below[1], method.traits.thresholds)
    if isinstance(method, Conditional):
        return Marginalised(method.method, hierarchy, reduction, None, memo)
    return Marginalised(method, hierarchy, reduction, with_derivatives, memo)
