"""Find blocks of coordinates that are independent given the rest.

Two coordinates are linked if moving one changes the other's score. Blocks have no links between
them. A link that is missed costs gain, and cannot cause a bias: see `correction.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cvjax._blocks.rule import rule_for

Score = Callable[[Float[np.ndarray, "m d"]], Float[np.ndarray, "m d"]]

# The most coordinates in a block: an intercept and three slopes. A fifth would take 51 nodes.
_WIDEST = 4
# Up to this many coordinates, each is moved alone. That is an eighth of the work of 4,000 scores.
_LEAST_COLOURS = 512
# A coordinate with more links than this is in no block, unless its neighbours are held still.
_MOST_LINKS = 32
# A link that shows at one draw in 16 passes this many checks with a chance under 2%.
_CHECKS = 128
# A link that shows at half the draws is still unseen after this many with a chance of 1 / 256.
_MOST_BASES = 8


class Blocks(NamedTuple):
    """A set of blocks.

    Attributes:
        groups: The coordinates of the blocks of each width, narrowest first.
        rest: The coordinates in no block, which are called g.
    """

    groups: tuple[Int[np.ndarray, "width count"], ...]
    rest: Int[np.ndarray, " g"]

    @property
    def number(self) -> int:
        return sum(group.shape[1] for group in self.groups)

    @property
    def members(self) -> Int[np.ndarray, " b"]:
        return np.concatenate([self.rest[:0], *(group.ravel() for group in self.groups)])

    @property
    def mask(self) -> Bool[np.ndarray, " d"]:
        return ~np.isin(np.arange(len(self.members) + len(self.rest)), self.rest)

    def halves(self, count: int) -> Bool[np.ndarray, "count d"]:
        """Masks that each hold a random half of the blocks."""
        random, masks = np.random.default_rng(0), np.zeros((count, len(self.mask)), bool)
        for group in self.groups:
            masks[:, group] = random.random((count, 1, group.shape[1])) < 0.5
        return masks


def find_blocks(
    score: Score, draws: Float[np.ndarray, "n d"], candidates: Int[np.ndarray, " c"]
) -> Blocks | None:
    """Two or more blocks that together hold a third of the `candidates` or more, or else None.

    Links are found at one draw, and the blocks are then checked at many. If the check fails, more
    links are sought at the draw where it failed most.
    """
    test, links, base = _Test(score, spread_draws(draws, _CHECKS)), np.zeros((2, 0), int), 0
    for _ in range(_MOST_BASES):
        candidates, found = _links(functools.partial(test.changed, base), candidates, test.size)
        links = np.c_[links, found]
        blocks = _choose(links, candidates, test.size)
        if blocks.number < 2 or 3 * len(blocks.members) < len(candidates):
            return None
        moved = blocks.halves(_CHECKS)
        failures = (test.changed(slice(None), moved) & ~moved)[:, blocks.members].sum(1)
        if not failures.any():
            return blocks
        base = int(failures.argmax())
    return None


def spread_draws(draws: np.ndarray, count: int) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, count).astype(int)]


class _Test:
    """Tests for links, by giving some coordinates of a draw their values in a distant draw."""

    def __init__(self, score: Score, bases: Float[np.ndarray, "m d"]) -> None:
        self._score, self._bases, self.size = score, bases, bases.shape[1]
        self._others, self._scores = np.roll(bases, len(bases) // 2, 0), score(bases)
        # A change in the lower half of the digits may be rounding.
        sizes = abs(self._scores)
        self._least = np.finfo(sizes.dtype).eps ** 0.5 * (sizes + np.median(sizes, 0))

    def changed(self, base: int | slice, masks: Bool[np.ndarray, "m d"]) -> Bool[np.ndarray, "m d"]:
        """Which scores change, for each mask. One that becomes NaN has changed."""
        moved = self._score(np.where(masks, self._others[base], self._bases[base]))
        return ~(abs(moved - self._scores[base]) <= self._least[base])


def _links(
    changed: Callable[[np.ndarray], np.ndarray], members: Int[np.ndarray, " c"], dimension: int
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, "2 links"]]:
    """The `members` with few enough links to identify, and the links among those members.

    This is group testing. All the coordinates of one colour move together, and i may be linked to j
    only if the colour of each changes the score of the other. With about sqrt(d) colours, three
    colourings leave few false links.
    """

    def test(colours: Int[np.ndarray, " c"]) -> Bool[np.ndarray, "colours c"]:
        masks = np.zeros((count, dimension), bool)
        masks[colours, members] = True
        return changed(masks)[:, members]

    while size := len(members):
        count = min(size, max(_LEAST_COLOURS, 2 * math.isqrt(size)))
        hits = test(np.arange(size) % count)
        if count == size:
            return members, members[np.array(np.nonzero(hits))]
        degrees = hits.sum(0)
        if degrees.max() <= _MOST_LINKS:
            colour, i = np.nonzero(hits)
            j = colour[:, None] + np.arange(0, size, count)
            i, j = np.broadcast_to(i[:, None], j.shape)[j < size], j[j < size]
            for colours in (np.random.default_rng(x).permutation(size) % count for x in range(2)):
                hits = test(colours)
                i, j = (x[hits[colours[j], i] & hits[colours[i], j]] for x in (i, j))
            return members, members[np.array([i, j])]
        few = degrees <= max(np.median(degrees), _MOST_LINKS)
        members = members[few & ~few.all()]
    return members, np.zeros((2, 0), int)


def _choose(links: Int[np.ndarray, "2 links"], members: np.ndarray, dimension: int) -> Blocks:
    """The blocks, of at most some width, that minimise (1 + candidates left in g) * nodes.

    The error grows with the dimension of g, and more nodes mean that fewer draws can be corrected.
    """
    codes = np.unique(np.r_[links[0] * dimension + links[1], links[1] * dimension + links[0]])
    first, second = np.divmod(codes, dimension)
    starts = np.searchsorted(first, np.arange(dimension + 1))
    order = members[np.argsort(np.diff(starts)[members], stable=True)]
    neighbours = np.split(second, starts[1:-1])
    tries = [_greedy(neighbours, order, width) for width in range(1, _WIDEST + 1)]

    def cost(blocks: Blocks) -> float:
        if blocks.number < 2:
            return math.inf
        nodes = len(rule_for(len(blocks.groups[-1]), 2).weights)
        return (1 + len(members) - len(blocks.members)) * nodes

    return min(tries, key=cost)


def _greedy(neighbours: list[np.ndarray], order: np.ndarray, widest: int) -> Blocks:
    """In turn, each coordinate joins the blocks that it is linked to, if that is not too wide."""
    owners, blocks = np.full(len(neighbours), -1), {}
    for i in order.tolist():
        linked = set(owners[neighbours[i]].tolist()) - {-1}
        if sum(len(blocks[j]) for j in linked) < widest:
            blocks[i] = sorted([i, *(member for j in linked for member in blocks.pop(j))])
            owners[blocks[i]] = i
    widths = sorted(set(map(len, blocks.values())))
    groups = (np.array([x for x in blocks.values() if len(x) == width]).T for width in widths)
    return Blocks(tuple(groups), np.flatnonzero(owners < 0))
