"""Integrate out the blocks of a hierarchical model, and leave what remains to another method."""

import dataclasses

from jaxtyping import PRNGKeyArray

from cvjax._data.sample import Sample
from cvjax._methods.auto import Auto
from cvjax._methods.base import AbstractMethod, Trained, Traits
from cvjax._runtime.limits import require_instance

_NEEDS_MODEL = (
    "`Conditional` calls the model at new points for each draw. So `logdensity` and `f` must be "
    "functions, in an eager call on a CPU, with the split `CrossFit` or `Combined`. It cannot be "
    "used in `fit` or a stream, nor inside another method: write `Conditional(Stack(...))`."
)


class Conditional(AbstractMethod):
    """Rao-Blackwellisation that needs no conjugacy, and whose quadrature causes no bias.

    It finds blocks of coordinates, such as group effects, that are independent given the rest, g.
    For each draw, a control that is fitted on quadrature nodes takes each integrand nearly to its
    mean given g, and the scores of g nearly to those of its marginal. The `method` then sees g
    alone. If the model has no such blocks, it sees every coordinate.

    The default does this by itself. See docs/conditional.md.

    Args:
        method: For what remains.
    """

    method: AbstractMethod = dataclasses.field(default_factory=Auto)

    def __check_init__(self) -> None:
        require_instance("method", self.method, AbstractMethod, "Polynomial(2)")

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        """A call that has the model puts `Marginalised` in this method's place."""
        raise ValueError(_NEEDS_MODEL)

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        every = tuple(range(dimension))
        if self.method.scored_coordinates(dimension) not in ((), every):
            raise ValueError("`Conditional` picks the coordinates, so its `method` must not.")
        return every

    @property
    def traits(self) -> Traits:
        inner = self.method.traits
        name = f"Conditional({inner.name})"
        return Traits(name, inner.folds, inner.cross_fits, thresholds=inner.thresholds)
