"""Find slopes that are smooth, but so steep and short that few draws fall on them.

The score has mean zero only because those few draws have huge scores. A run that lacks them, or a
fit that omits them, is biased as by a jump or a wall. With m draws on the slope, a mean errs by

    density at the slope * change of log p across it / sqrt(1 + m)

of its sd, where a wall counts as a change of 1. The draws' own error bar often misses that.

The score changes along the normal to such a slope. So the draws' distances from that plane give
both the density there and the number of draws that fall on it.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from cvjax._checks.flaws import STEEP, Leak
from cvjax._checks.segments import LEAST_JUMP, DensityNear, Pieces, Segments, stands_out
from cvjax._error_bars.proportions import ENOUGH_EVENTS

# A corner is examined on a piece over which the density changes by at most e^3, so that mass is
# left on its steep side.
_MOST_FALL = 3
# A score is far beyond the draws' if it is 3 times their 97.5% point: 7 sd of a Gaussian's.
_FAR_STEEPER, _USUAL = 3, 0.975
_MOST_PLACES = 16


def steep_step(
    model: DensityNear,
    segments: Segments,
    levels: list[Pieces],
    draws: Float[np.ndarray, "n d"],
    noise: float,
    count: int,
) -> Leak | None:
    """The `Leak` from steps in log p where few draws fall. `count` is the run's full length."""

    def height(pieces: Pieces) -> np.ndarray:
        """The change of log p beyond what the ends explain. A kink or a bend has none."""
        logs, slopes = pieces.table
        ends = pieces.width * slopes[:, ::2]
        size = abs(logs[:, 2] - logs[:, 0] - ends.mean(1)) - np.ptp(ends, axis=1)
        return np.where(size > LEAST_JUMP + noise, size, 0)

    size, which, t, width = _narrowest(levels, height)
    real = stands_out(model, segments, which, t, width, size)
    if not real.any():
        return None
    size, which, t, width = size[real], which[real], t[real], width[real]
    points, scores = _at(model, segments, which, t[:, None] + np.outer(width, np.linspace(0, 1, 9)))
    excess = scores - scores[:, [0, -1]].mean(1, keepdims=True)
    steepest = abs(np.einsum("mpd,md->mp", excess, segments.step[which])).argmax(1)
    normals = excess[np.arange(len(which)), steepest]
    distances = _distances(draws, points[:, 4], normals)
    half_width = abs(((points[:, 4] - points[:, 0]) * normals).sum(1))
    # A step is short beside both the draws' spread and its segment. Anything longer is only a bend,
    # as in a heavy tail or along the neck of a funnel.
    short = 16 * np.maximum(half_width / _spread(distances), width) <= 1
    bias = size * _bias(distances, half_width, count)
    return Leak(STEEP, bias[short].max(), normals[short]) if short.any() else None


def steep_corner(
    model: DensityNear,
    segments: Segments,
    levels: list[Pieces],
    draws: Float[np.ndarray, "n d"],
    scores: Float[np.ndarray, "n d"],
    spread: Float[np.ndarray, " d"],
    count: int,
) -> Leak | None:
    """The `Leak` from places at the edge of the draws where the score suddenly becomes huge."""
    lengths = np.nan_to_num(abs(segments.step) / spread).max(1)

    def turn(pieces: Pieces) -> np.ndarray:
        logs, slopes = pieces.table
        return np.ptp(slopes, axis=1) / lengths[pieces.which] * (np.ptp(logs, axis=1) < _MOST_FALL)

    _, which, t, width = _narrowest(levels, turn, 1)
    if not len(which):
        return None
    points, at_ends = _at(model, segments, which, np.c_[t, t + width])
    steep = np.arange(len(which)), np.nan_to_num(abs(at_ends) * spread).max(2).argmax(1)
    normals = 2 * at_ends[steep] - at_ends.sum(1)
    distances = _distances(draws, points[steep], normals)
    columns = np.unique(np.nan_to_num(abs(normals) * spread).argmax(1))
    usual = np.maximum(np.quantile(abs(scores[:, columns]), _USUAL, 0), 1 / spread[columns])
    # The neck of a funnel has such scores too, but there are draws on both sides of it.
    at_edge = (distances < 0).sum(0) < ENOUGH_EVENTS
    # A turn that takes longer than the draws' spread is only a bend, as in any skewed density.
    across = abs((np.diff(points, axis=1)[:, 0] * normals).sum(1))
    sudden = at_edge & (across < _spread(distances))
    unseen = sudden & (abs(normals[:, columns]) > _FAR_STEEPER * usual).any(1)
    # The draws are on one side only, so their density is twice that over both.
    bias = 2 * _bias(distances, across, count)
    return Leak(STEEP, bias[unseen].max(), normals[unseen]) if unseen.any() else None


def _narrowest(
    levels: list[Pieces], size_of: Callable[[Pieces], np.ndarray], share: float = 0.5
) -> tuple[np.ndarray, ...]:
    """The size, segment, start and width of the pieces with the greatest sizes.

    Each segment gives its narrowest piece that has at least a `share` of its greatest size.
    """
    rows = [np.c_[size_of(x), x.which, x.t, x.t * 0 + x.width] for x in levels[::-1]]
    size, which, t, width = np.concatenate(rows).T
    which, greatest = which.astype(int), np.zeros(int(which.max(initial=0)) + 1)
    np.fmax.at(greatest, which, size)
    kept = np.flatnonzero((size > 0) & (size >= share * greatest[which]))
    kept = kept[np.unique(which[kept], return_index=True)[1]]
    kept = kept[np.argsort(-size[kept])[:_MOST_PLACES]]
    return size[kept], which[kept], t[kept], width[kept]


def _at(
    model: DensityNear, segments: Segments, which: np.ndarray, t: Float[np.ndarray, "m places"]
) -> tuple[Float[np.ndarray, "m places d"], Float[np.ndarray, "m places d"]]:
    """The points and their scores, which are zero along the coordinates that are held still."""
    points = segments.point(which[:, None], t)
    scores = model(points.reshape(t.size, -1), segments.row[which].repeat(t.shape[1]))[1]
    return points, np.nan_to_num(scores.reshape(points.shape)) * (segments.step[which, None] != 0)


def _distances(
    draws: Float[np.ndarray, "n d"],
    points: Float[np.ndarray, "m d"],
    normals: Float[np.ndarray, "m d"],
) -> Float[np.ndarray, "n m"]:
    return draws @ normals.T - (points * normals).sum(1)


def _spread(distances: Float[np.ndarray, "n m"]) -> Float[np.ndarray, " m"]:
    """The sd of a Gaussian with the same quartiles."""
    return np.ptp(np.quantile(distances, [0.25, 0.75], axis=0), axis=0) / 1.35


def _bias(
    distances: Float[np.ndarray, "n m"], half_width: Float[np.ndarray, " m"], count: int
) -> Float[np.ndarray, " m"]:
    """The module docstring's bias, for a change of 1. The density comes from at least ten draws."""
    rank = min(ENOUGH_EVENTS, len(distances) - 1)
    reach = np.maximum(np.partition(abs(distances), rank, 0)[rank], half_width)
    density = (abs(distances) <= reach).mean(0) / (2 * reach)
    # A piece is about twice as wide as its slope.
    return density * _spread(distances) / np.sqrt(1 + count * density * half_width)
