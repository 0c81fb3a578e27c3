"""For each draw and block, a Gaussian near the block's law given g. It only places the nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cvjax._blocks.small import cholesky, solve, times
from cvjax._blocks.structure import Blocks
from cvjax._runtime.arrays import namespace, set_at, while_loop

Function = Callable[[Float[Any, "m d"]], Float[Any, "m c"]]
# The mean and sd at which Newton's search starts: one pair for all draws, or one for each.
Start = tuple[Float[Any, "#m d"], Float[Any, "#m d"]]

# One step moves a block by at most this many of its sds, and widens it at most this many times.
_TRUST = 4.0
_MOST_STEPS = 4


class Gaussian(NamedTuple):
    """Gaussians for the blocks of one width, in which z = factor' (b - mean) is standard."""

    mean: Float[Any, "width 1 m count"]
    factor: Float[Any, "width width 1 m count"]

    def at(self, z: Float[Any, "width k"]) -> Float[Any, "width k m count"]:
        return self.mean + solve(self.factor, z[..., None, None], transposed=True)

    def position(self, b: Float[Any, "width k m count"]) -> Any:
        return times(self.factor.swapaxes(0, 1), b - self.mean)

    def score(self, s: Float[Any, "width k m count"]) -> Any:
        return solve(self.factor, s)


def fit_gaussians(
    score: Function, blocks: Blocks, draws: Float[Any, "m d"], start: Start, steps: int
) -> list[Gaussian]:
    """A `Gaussian` for each group of blocks, by Newton's method. Only the draws' g is read.

    A draw takes further steps for as long as one of its blocks is held back by the trust region.
    """
    xp, gaussians = namespace(draws), [_standard(x, len(draws), start) for x in blocks.groups]
    axes = [np.c_[np.eye(len(group)), -np.eye(len(group))] for group in blocks.groups]

    def stepped(step: Any, before: list[Gaussian], draws: Any) -> tuple[Any, Any]:
        scores = on_points(score, placed(blocks, before, axes, draws))
        after, held_back = zip(
            *(_refined(x, part(scores, g)) for x, g in zip(before, blocks.groups))
        )
        return list(after), xp.stack(held_back).any(0) | (step + 1 < steps)

    def advance(state: tuple[Any, list[Gaussian], Any]) -> tuple[Any, list[Gaussian], Any]:
        step, gaussians, moving = state
        if xp is not np:
            after, again = stepped(step, gaussians, draws)
            after = jax.tree.map(lambda a, b: xp.where(moving[:, None], a, b), after, gaussians)
            return step + 1, after, moving & again
        # NumPy can skip the draws whose search has ended.
        rows = np.s_[..., (which := np.flatnonzero(moving)), :]
        after, again = stepped(step, jax.tree.map(lambda x: x[rows], gaussians), draws[which])
        after = jax.tree.map(lambda a, b: set_at(a, rows, b), gaussians, after)
        return step + 1, after, set_at(moving, which, again)

    first = xp.asarray(0), gaussians, xp.ones(len(draws), bool)
    return while_loop(lambda state: (state[0] < _MOST_STEPS) & state[2].any(), advance, first)[1]


def _standard(group: Any, draws: int, start: Start) -> Gaussian:
    centre, spread = (part(x[None], group) * np.ones((draws, 1)) for x in start)
    return Gaussian(centre, np.eye(len(group))[..., None, None, None] / spread)


def _refined(
    gaussian: Gaussian, scores: Float[Any, "width k m count"]
) -> tuple[Gaussian, Bool[Any, " m"]]:
    """Newton's step for a line through the scores one sd to each side, along each axis.

    Unlike a Hessian, such a line sees a kink, and it aims at the mean and not at the mode. The
    second result marks the draws at which the step fell short.
    """
    xp = namespace(scores)
    up, down = xp.split(gaussian.score(scores[:, : 2 * len(scores)]), 2, 1)
    curvature = (down - up)[:, :, None] / 2
    root = cholesky((curvature + curvature.swapaxes(0, 1)) / 2, _TRUST**-2)
    slope = (up + down).mean(1, keepdims=True) / 2
    move = xp.clip(solve(root, solve(root, slope), transposed=True), -_TRUST, _TRUST)
    mean = gaussian.mean + solve(gaussian.factor, move, transposed=True)
    factor = xp.einsum("ab...,bc...->ac...", gaussian.factor, root)
    # A point outside the support says only that the block is narrower.
    known = xp.isfinite(mean).all(0)
    mean, factor = (
        xp.where(known, mean, gaussian.mean),
        xp.where(known, factor, _TRUST * gaussian.factor),
    )
    free = (abs(move) < _TRUST) & (xp.einsum("aa...->a...", root) > 1 / _TRUST)
    return Gaussian(mean, factor), ~free.all((0, 1, 3))


def placed(
    blocks: Blocks,
    gaussians: list[Gaussian],
    nodes: list[Float[Any, "width _"]],
    draws: Float[Any, "m d"],
) -> Float[Any, "k m d"]:
    """The draws with each block at its node k, or at its mean if it has run out of nodes."""
    xp, count = namespace(draws), max(z.shape[1] for z in nodes)
    points = xp.repeat(draws[None], count, 0)
    for group, gaussian, z in zip(blocks.groups, gaussians, nodes):
        z = np.pad(z, ((0, 0), (0, count - z.shape[1])))
        points = set_at(points, (..., group), xp.moveaxis(gaussian.at(z), 0, 2))
    return points


def part(
    array: Float[Any, "k m d"], group: Int[np.ndarray, "width count"]
) -> Float[Any, "width k m count"]:
    return namespace(array).stack([array.take(row, -1) for row in group])


def on_points(function: Function, points: Float[Any, "k m d"]) -> Float[Any, "k m c"]:
    return function(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
