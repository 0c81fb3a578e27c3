"""The chance, given g, that a quantity which is linear in one block lies below a threshold.

Here g is the coordinates in no block. In the block's standard coordinates z, let the quantity rise
along the unit vector a, and pass the threshold at u = a . z = c. The field h(u) a has a kink there
if h' - u h = [u <= c] - Phi(c). With s the block's score, the indicator minus its control is

    Phi(c) - h(u) (a . s + u),

which is smooth in g, and is the exact chance if the block is Gaussian.
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from cvjax._blocks.correction import Correction
from cvjax._blocks.gaussians import Function, on_points, placed
from cvjax._blocks.structure import Blocks

# A quantity's owner is the number of the one block that it depends on, or else one of these.
NONE, SEVERAL = -1, -2
# A quantity is linear if a line misses it by no more than this many of its usual sds given g. The
# chance that the kink is then on the wrong side of a draw is far below any error bar.
_LINEAR = 1e-5


def find_owners(
    values: Function, blocks: Blocks, draws: Float[np.ndarray, "m d"]
) -> Int[np.ndarray, " k"]:
    """The owner of each quantity. Blocks are numbered from 0, one group after another.

    For each binary digit of a block's number, move the blocks that have a 1 there, and then those
    that have a 0. A quantity of one block changes for exactly one of the two.
    """
    numbers, first = np.full(draws.shape[1], NONE), 0
    for group in blocks.groups:
        numbers[group], first = first + np.arange(group.shape[1]), first + group.shape[1]
    digits = np.arange(first.bit_length())[:, None]
    masks = np.concatenate([(numbers >> digits & 1 == bit) & (numbers >= 0) for bit in (1, 0)])
    moved = on_points(values, np.where(masks[:, None], np.roll(draws, 1, 0), draws))
    ones, zeros = np.split((moved != values(draws)).any(1), 2)
    alone = (ones ^ zeros).all(0)
    return np.where(alone, (ones << digits).sum(0), np.where((ones | zeros).any(0), SEVERAL, NONE))


def chance_controls(
    correction: Correction,
    values: Function,
    owners: Int[np.ndarray, " k"],
    thresholds: Float[np.ndarray, "k levels"],
) -> tuple[Float[np.ndarray, "m k levels"], Bool[np.ndarray, " k"]]:
    """What to add to each indicator, and which quantities are linear in their block.

    Every quantity must depend on exactly one block, which `owners` gives.
    """
    blocks, gaussians, draws = correction.blocks, correction.gaussians, correction.points
    axes = [np.eye(len(group), len(group) + 1, 1) for group in blocks.groups]
    centre, *moved = on_points(values, placed(blocks, gaussians, axes, draws))
    slopes = np.array(moved) - centre
    z, s = (_side_by_side(x, len(slopes))[..., owners] for x in zip(*correction.own))
    size = np.sqrt((slopes**2).sum(0))
    u, along = ((slopes * x).sum(0) / size for x in (z, s))
    linear = abs(values(draws) - centre - size * u).max(0) < _LINEAR * size.mean(0)

    u, along, c = u[..., None], along[..., None], (thresholds - centre[..., None]) / size[..., None]
    log_phi = scipy.special.log_ndtr
    h = np.sqrt(2 * np.pi) * np.exp(
        log_phi(np.minimum(u, c)) + log_phi(-np.maximum(u, c)) + u * u / 2
    )
    controls = scipy.special.ndtr(c) - (u <= c) - h * (along + u)
    return np.where(np.isfinite(controls), controls, 0), linear


def _side_by_side(
    groups: tuple[Float[np.ndarray, "_ m _"], ...], width: int
) -> Float[np.ndarray, "width m blocks"]:
    return np.concatenate([np.pad(x, ((0, width - len(x)), (0, 0), (0, 0))) for x in groups], -1)
