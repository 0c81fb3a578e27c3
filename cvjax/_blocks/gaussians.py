"""For each draw and block, a Gaussian near the block's law given g. It only places the nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cvjax._blocks.small import cholesky, solve, times
from cvjax._blocks.structure import Blocks

Function = Callable[[Float[np.ndarray, "m d"]], Float[np.ndarray, "m c"]]
Start = tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]

# One step moves a block by at most this many of its sds, and widens it at most this many times.
_TRUST = 4.0
_MOST_STEPS = 4


class Gaussian(NamedTuple):
    """Blocks of one width. Their standard coordinates are z = factor' (b - mean)."""

    mean: Float[np.ndarray, "width 1 m count"]
    factor: Float[np.ndarray, "width width 1 m count"]

    def at(self, z: Float[np.ndarray, "width k"]) -> Float[np.ndarray, "width k m count"]:
        return self.mean + solve(self.factor, z[..., None, None], transposed=True)

    def position(self, b: Float[np.ndarray, "width k m count"]) -> np.ndarray:
        return times(self.factor.swapaxes(0, 1), b - self.mean)

    def score(self, s: Float[np.ndarray, "width k m count"]) -> np.ndarray:
        return solve(self.factor, s)


def fit_gaussians(
    score: Function, blocks: Blocks, draws: Float[np.ndarray, "m d"], start: Start, steps: int
) -> list[Gaussian]:
    """One for each group. Only the draws' g is read, and `start` is a centre and a spread."""
    gaussians = [_standard(group, len(draws), *start) for group in blocks.groups]
    axes = [np.c_[np.eye(len(group)), -np.eye(len(group))] for group in blocks.groups]
    rows = np.arange(len(draws))
    # A draw takes further steps for as long as one of its blocks is held back by the trust region.
    for step in range(_MOST_STEPS):
        before = [Gaussian(*(array[..., rows, :] for array in x)) for x in gaussians]
        scores = on_points(score, placed(blocks, before, axes, draws[rows]))
        again = np.full(len(rows), step + 1 < steps)
        for gaussian, old, group in zip(gaussians, before, blocks.groups):
            new, held_back = _refined(old, part(scores, group))
            gaussian.mean[..., rows, :], gaussian.factor[..., rows, :] = new
            again |= held_back
        if not len(rows := rows[again]):
            break
    return gaussians


def _standard(group: np.ndarray, draws: int, centre: np.ndarray, spread: np.ndarray) -> Gaussian:
    rows = np.ones((1, draws, 1))
    factor = np.eye(len(group))[..., None] / spread[group]
    return Gaussian(centre[group][:, None, None] * rows, factor[:, :, None, None] * rows)


def _refined(
    gaussian: Gaussian, scores: Float[np.ndarray, "width k m count"]
) -> tuple[Gaussian, Bool[np.ndarray, " m"]]:
    """Newton's step for a line through the scores one sd to each side, along each axis.

    Unlike a Hessian, such a line sees a kink, and it aims at the mean and not at the mode. The
    second result marks the draws at which the step fell short.
    """
    up, down = np.split(gaussian.score(scores[:, : 2 * len(scores)]), 2, 1)
    curvature = (down - up)[:, :, None] / 2
    root = cholesky((curvature + curvature.swapaxes(0, 1)) / 2, _TRUST**-2)
    slope = (up + down).mean(1, keepdims=True) / 2
    move = np.clip(solve(root, solve(root, slope), transposed=True), -_TRUST, _TRUST)
    mean = gaussian.mean + solve(gaussian.factor, move, transposed=True)
    factor = np.einsum("ab...,bc...->ac...", gaussian.factor, root)
    # A point outside the support says only that the block is narrower.
    known = np.isfinite(mean).all(0)
    mean, factor = (
        np.where(known, mean, gaussian.mean),
        np.where(known, factor, _TRUST * gaussian.factor),
    )
    free = (abs(move) < _TRUST) & (np.einsum("aa...->a...", root) > 1 / _TRUST)
    return Gaussian(mean, factor), ~np.all(free, axis=(0, 1, 3))


def placed(
    blocks: Blocks,
    gaussians: list[Gaussian],
    nodes: list[Float[np.ndarray, "width _"]],
    draws: Float[np.ndarray, "m d"],
) -> Float[np.ndarray, "k m d"]:
    """The draws with each block at its node k. One that has fewer nodes then waits at its mean."""
    count = max(z.shape[1] for z in nodes)
    points = np.repeat(draws[None], count, 0)
    for group, gaussian, z in zip(blocks.groups, gaussians, nodes):
        z = np.pad(z, ((0, 0), (0, count - z.shape[1])))
        points[..., group] = np.moveaxis(gaussian.at(z), 0, 2)
    return points


def part(
    array: Float[np.ndarray, "k m d"], group: Int[np.ndarray, "width count"]
) -> Float[np.ndarray, "width k m count"]:
    return np.stack([array.take(row, -1) for row in group])


def on_points(function: Function, points: Float[np.ndarray, "k m d"]) -> Float[np.ndarray, "k m c"]:
    return function(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
