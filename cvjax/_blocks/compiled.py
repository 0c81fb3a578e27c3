"""Integrate out known blocks inside a compiled program.

A program's shapes cannot depend on the draws. So every draw is corrected, and no points are added
beyond the draws.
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

# The most numbers in one batch of points: enough to fill an accelerator, in a few hundred MB.
_BATCH_FLOATS = 2**22

# The blocks of one width: the order of their rule, and their coordinates, shaped (width, count).
_Group = tuple[int, tuple[tuple[int, ...], ...]]


@dataclasses.dataclass(frozen=True, repr=False)
class BlockStructure:
    """The blocks of a model that are independent given the rest, from `cvjax.find_blocks`.

    Pass it to `Conditional` as `blocks`. It tests as false if no blocks were found.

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
    """Store the `sets` as tuples, which `jit` can compare with those that it compiled for."""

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
    """The sample with only the coordinates g, and with corrected scores and values."""
    x, folds, rest = sample.shifted.astype(float), default_folds(sample), quadrature.blocks.rest
    # Newton's search for each half of the draws starts at the other half's mean and sd.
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
