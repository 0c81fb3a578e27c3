"""Integrate out known blocks inside a compiled program.

Its shapes cannot depend on the draws. So it corrects every draw, and adds no points beyond them.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cvjax._blocks.correction import Correction, Quadrature
from cvjax._blocks.differences import Differentiated
from cvjax._blocks.marginal import start_from
from cvjax._blocks.rule import rule_for
from cvjax._blocks.structure import Blocks
from cvjax._data.folds import default_folds, in_blocks
from cvjax._data.sample import Sample

# The numbers in the points of one batch: enough to fill an accelerator, in a few hundred megabytes.
_BATCH_FLOATS = 2**22

# For each width: the order of its rule, and the first coordinate of each block, the second...
_Group = tuple[int, tuple[tuple[int, ...], ...]]


@dataclasses.dataclass(frozen=True, repr=False)
class BlockStructure:
    """A model's blocks, as `cvjax.find_blocks` returns them. It is false if there are none.

    Attributes:
        dimension: The number of coordinates in a draw.
    """

    dimension: int
    # For each set of blocks, its groups and the Newton steps that place its nodes.
    _sets: tuple[tuple[tuple[_Group, ...], int], ...]

    def __bool__(self) -> bool:
        return bool(self._sets)

    def __repr__(self) -> str:
        sets = (
            f"{x.blocks.number:,} blocks given {len(x.blocks.rest):,}" for x in quadratures(self)
        )
        return (
            f"BlockStructure({self.dimension:,} coordinates: {', or '.join(sets) or 'no blocks'})"
        )


def structure_of(dimension: int, sets: list[Quadrature]) -> BlockStructure:
    """In tuples, so that it can be compared with the one that a program was compiled for."""

    def groups(found: Quadrature) -> tuple[_Group, ...]:
        pairs = zip(found.rules, found.blocks.groups)
        return tuple((rule.order, tuple(map(tuple, group.tolist()))) for rule, group in pairs)

    return BlockStructure(dimension, tuple((groups(x), x.steps) for x in sets))


def quadratures(structure: BlockStructure) -> list[Quadrature]:
    found = []
    for described, steps in structure._sets:
        groups = tuple(np.array(group) for _, group in described)
        members = np.concatenate([group.ravel() for group in groups])
        blocks = Blocks(groups, np.setdiff1d(np.arange(structure.dimension), members))
        found.append(Quadrature(blocks, [rule_for(len(x), q) for q, x in described], steps))
    return found


def marginal_of(
    sample: Sample, quadrature: Quadrature, score: Differentiated, function: Differentiated
) -> Sample:
    """The same draws of g alone, with their corrected scores and values."""
    x, folds, rest = sample.shifted.astype(float), default_folds(sample), quadrature.blocks.rest
    # Each half of the draws starts its search from the other half.
    early = jnp.arange(sample.size) < folds.starts[folds.count // 2]
    starts = [start_from(x, sample.weights * others) for others in (~early, early)]

    def correct(rows: tuple[Array, Array]) -> tuple[Array, Array]:
        x, early = rows
        centre, spread = (jnp.where(early[:, None], *pair) for pair in zip(*starts))
        ones = np.ones(len(x))
        correction = Correction(score, quadrature, x, ones > 0, (centre, spread), ones)
        return correction.scores, correction.of(function)

    width = quadrature.nodes * max(sample.dimension, sample.integrands)
    found = in_blocks(correct, (x, early), max(_BATCH_FLOATS // width, 1))
    scores, controls = (array.astype(sample.weights.dtype) for array in found)
    return sample._replace(
        shifted=sample.shifted[:, rest],
        scores=scores,
        raw_values=sample.raw_values + controls,
        origin=jnp.zeros_like(sample.origin[rest]),
    )
