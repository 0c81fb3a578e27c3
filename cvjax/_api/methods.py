"""A method, with all that an eager call on a CPU knows of the model and keeps between questions."""

import numpy as np

from cvjax._blocks.hierarchy import NARROW, Hierarchy
from cvjax._estimands.base import Integrands
from cvjax._families.study import Studies
from cvjax._inputs.oracles import values_at
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._methods.auto import Auto, PreparedAuto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.conditional import Conditional
from cvjax._methods.marginalised import Marginalised
from cvjax._methods.reductions import Indicators, Reduction, Smooth
from cvjax._runtime.arrays import on_host
from cvjax._runtime.route import placed


def prepared_method(
    method: Auto | Conditional,
    studies: Studies,
    hierarchy: Hierarchy | None,
    source: Source,
    quantities: Quantities,
    integrands: Integrands,
) -> AbstractMethod:
    def reduction(hierarchy: Hierarchy) -> Reduction:
        sample, smooth, below = placed((integrands.sample, integrands.smooth, integrands.below))
        values = values_at(source, quantities, sample) if hierarchy.sets else None
        if below:
            return Indicators(hierarchy, below[0], values, below[1], method.traits.thresholds)
        return Smooth(hierarchy, sample, smooth and values and (lambda x: smooth(values(x))))

    with on_host():
        if isinstance(method, Conditional):
            if hierarchy is None:
                return method
            found = reduction(hierarchy)
            return Marginalised(method.method, hierarchy, found, None, studies)
        # With nothing in g the coordinates are independent, and the default's own controls serve.
        if not (hierarchy and hierarchy.sets and len(hierarchy.sets[0].rest)):
            return PreparedAuto(studies)
        if not (integrands.smooth or integrands.below):
            return PreparedAuto(studies)
        found = reduction(hierarchy)
    # In few dimensions, the fits of all the coordinates reach higher orders than the nodes do.
    joint = np.logical_or(~found.served, integrands.sample.dimension <= NARROW)
    import os

    if os.environ.get("JOINT") and len(hierarchy.sets[0].rest) > NARROW:
        joint |= True
    return Marginalised(method, hierarchy, found, joint, studies)
