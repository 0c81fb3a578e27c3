"""A model's sets of blocks, and what is left once each is integrated out."""

import functools
from collections.abc import Callable

import numpy as np

from cvjax._blocks.compiled import BlockStructure, structure_of
from cvjax._blocks.correction import Quadrature
from cvjax._blocks.differences import Differenced
from cvjax._blocks.gaussians import Function
from cvjax._blocks.marginal import NARROW, PILOT, Marginal, start_from
from cvjax._blocks.structure import Blocks, find_blocks, spread_draws
from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._runtime.arrays import with_dtype
from cvjax._runtime.memo import Memo

# Enough draws to see how a function is rounded, and whether it gives the values at hand.
_TRIALS = 32
# Scores that differ by less have only been rounded differently. Float32 keeps seven digits, and
# draws may lie a thousand sds from zero.
_SAME = 1e-4


class Refused(Exception):
    """The model raised an error at a point that is not a draw."""


class Hierarchy:
    """A model's blocks and marginals, found when first needed and kept for later questions."""

    def __init__(self, draws: Sample, score: Function, exact_score: Callable[[], Function]) -> None:
        """`exact_score` gives the score with all the digits that it can have, at some cost."""
        self._draws, self._score, self._exact_score = draws, score, exact_score
        self._marginals = Memo()
        self.rows = spread_draws(np.flatnonzero(draws.weights > 0), _TRIALS)
        self.trials = np.asarray(draws.shifted[self.rows], float)

    @functools.cached_property
    def sets(self) -> list[Blocks]:
        """Up to two sets of blocks. The second is sought in the first's g, if that is wide."""
        x = np.asarray(self._draws.shifted)
        try:
            first = find_blocks(self._score, x, np.flatnonzero(np.ptp(x, axis=0) > 0))
            wide = first and len(first.rest) > NARROW
            second = first and wide and find_blocks(self._score, x, first.rest)
        except Refused:
            return []
        return [blocks for blocks in (first, second) if blocks]

    def marginals(self, folds: Folds) -> list[Marginal]:
        """A `Marginal` for each set, or none if the model raises an error or has changed."""
        return self._marginals.once(folds, lambda: self._integrated(folds))

    def structure(self) -> BlockStructure:
        """The sets, each with the rules that its blocks need."""
        x, weights = with_dtype((self._draws.shifted, self._draws.weights), float)
        pilot, start = spread_draws(self.trials, PILOT), start_from(x, weights)
        try:
            score = self._checked_score() if self.sets else None
            found = [Quadrature.of(score, blocks, pilot, start) for blocks in self.sets if score]
        except Refused:
            found = []
        return structure_of(x.shape[1], found)

    def _integrated(self, folds: Folds) -> list[Marginal]:
        try:
            score = self._checked_score() if self.sets else None
            return [Marginal(score, x, self._draws, folds) for x in self.sets] if score else []
        except Refused:
            return []

    def _checked_score(self) -> Differenced | None:
        """The most precise score function that reproduces the sample's scores, or None.

        A model that is traced again may differ: its data may have changed since, and its random
        numbers depend on the precision.
        """
        checked = np.asarray(self._draws.scores[self.rows], float)
        for score in self._exact_score(), self._score:
            if np.all(abs(score(self.trials) - checked).mean(0) <= _SAME * abs(checked).mean(0)):
                return Differenced.of(score, self.trials)
        return None
