"""Integrate out the blocks of a hierarchical model, and leave what remains to another method."""

import dataclasses

import equinox as eqx
from jaxtyping import PRNGKeyArray

from cvjax._blocks.compiled import BlockStructure
from cvjax._data.sample import Sample
from cvjax._methods.auto import Auto
from cvjax._methods.base import AbstractMethod, Trained, Traits
from cvjax._runtime.limits import require_instance

_NEEDS_MODEL = (
    "`Conditional` calls the model at new points for each draw, and cannot do that here. It needs:"
    "\n- `logdensity` and `f` as functions, and a model that passes its checks."
    "\n- The split `CrossFit` or `Combined`, and not `fit` or a stream."
    "\n- To be the outermost method: write `Conditional(Stack(...))`."
    "\n- Under `jax.jit`, or with draws on a GPU, `blocks=cvjax.find_blocks(...)`. It then gives "
    "no quantiles or probabilities."
)


class Conditional(AbstractMethod):
    """Integrate out a model's group effects, and apply `method` to the coordinates that remain.

    This is Rao-Blackwellisation that needs no conjugacy, and whose quadrature causes no bias.

    It finds blocks of coordinates that are independent given the remaining coordinates, g. For each
    draw, it fits a control on quadrature nodes. That control takes each integrand nearly to its
    mean given g, and the scores of g nearly to the scores of g's marginal density. The `method`
    then sees g alone, or every coordinate if the model has no such blocks.

    The default method already does this. See docs/conditional.md.

    Args:
        method: The method for the remaining coordinates.
        blocks: The result of `find_blocks`. A compiled program cannot search for blocks, so a call
            under `jax.jit`, or with draws on a GPU, needs this. Any other call finds its own.
    """

    method: AbstractMethod = dataclasses.field(default_factory=Auto)
    blocks: BlockStructure | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_instance("method", self.method, AbstractMethod, "Polynomial(2)")
        if self.blocks is not None:
            require_instance(
                "blocks", self.blocks, BlockStructure, "find_blocks(draws, logdensity)"
            )

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        """Raise an error. A call that has the model runs `Marginalised` or `Corrected` instead."""
        raise ValueError(_NEEDS_MODEL)

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        if self.blocks is not None and self.blocks.dimension != dimension:
            raise ValueError(
                f"`blocks` were found for {self.blocks.dimension} coordinates, but `draws` has "
                f"{dimension}."
            )
        every = tuple(range(dimension))
        if self.method.scored_coordinates(dimension) not in ((), every):
            raise ValueError(
                "`Conditional` chooses the coordinates, so its `method` can have no `subset`."
            )
        return every

    @property
    def traits(self) -> Traits:
        inner = self.method.traits
        name = f"Conditional({inner.name})"
        wanted = {"derivatives": self.blocks is not None, "thresholds": inner.thresholds}
        return Traits(name, inner.folds, inner.cross_fits, **wanted)
