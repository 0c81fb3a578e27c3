"""Search segments for places where a log-density is not the integral of its gradient.

Along a segment, the defect

    log p(end) - log p(start) - integral of the slope

is zero for a sound density. Take the integral by Simpson's rule, and halve the segment again and
again. A smooth piece's defect falls 32-fold each time. A kink's defect stays in one half, and
shrinks with it. A false gradient's splits evenly between the halves. A jump's keeps its size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cvjax._checks.flaws import FALSE_GRADIENT, JUMP, WALL

# The log-density and its gradient at points. Each point comes with the row of the draw that it was
# reached from, which holds any discrete variables.
DensityNear = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A step narrower than 2^-16 of the gap between two draws is a jump, as far as the draws can tell.
_HALVINGS = 16
# A jump of this size in log p moves a mean by under a thousandth of its sd. A defect is followed
# down to a tenth of this size, so that a false gradient of similar effect lasts a few halvings.
LEAST_JUMP = 1e-3
# No draw crosses a drop this large, so it is a wall.
_CLIFF = 50
# The pieces that are followed at once, which bounds the work where kinks are many.
_MOST_PIECES = 128
# The points of a segment, on each side of a step, at which the rounding there is measured.
_BESIDE = np.arange(17) / 2**10


class Segments(NamedTuple):
    """The points `start + t * step`. Where log p is below `floor`, the density has vanished."""

    row: Int[np.ndarray, " m"]
    start: Float[np.ndarray, "m d"]
    step: Float[np.ndarray, "m d"]
    floor: Float[np.ndarray, " m"]

    def point(self, which: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.start[which] + t[..., None] * self.step[which]

    def at(self, model: DensityNear, which: np.ndarray, t: np.ndarray) -> np.ndarray:
        """log p and its slope in t, along a new first axis. `t` has a row for each of `which`."""
        which = np.broadcast_to(which[:, None], t.shape).ravel()
        logs, scores = model(self.point(which, t.ravel()), self.row[which])
        # A score may be NaN along a coordinate that does not move.
        slopes = (np.where(self.step[which] != 0, scores, 0) * self.step[which]).sum(1)
        return np.stack([logs, slopes]).reshape(2, *t.shape)


class Sighting(NamedTuple):
    """A flaw of some `kind` and `size`, right beside each of the `points`."""

    kind: str
    rows: Int[np.ndarray, " m"]
    points: Float[np.ndarray, "m d"]
    size: Float[np.ndarray, " m"]


class Pieces(NamedTuple):
    """Parts of segments, from `t` to `t + width`, with log p and its slope at 3 points of each."""

    which: Int[np.ndarray, " m"]
    t: Float[np.ndarray, " m"]
    width: float
    table: Float[np.ndarray, "2 m 3"]


def simpson_defect(table: Float[np.ndarray, "2 m 3"], width: float) -> Float[np.ndarray, " m"]:
    logs, slopes = table
    return logs[:, 2] - logs[:, 0] - slopes @ np.array([1, 4, 1]) * width / 6


def rounding(model: DensityNear, segments: Segments, resolution: float) -> float:
    """A bound on the rounding of log p, which is large if its terms cancel.

    `resolution` is the share of a segment by which rounding can move a point.
    """
    which, short, long = np.arange(len(segments.row)), np.clip(4 * resolution, 2**-13, 2**-5), 1 / 8

    def defects(width: float) -> tuple[np.ndarray, np.ndarray]:
        table = segments.at(model, which, np.tile(np.linspace(0, 2 * width, 5), (len(which), 1)))
        return simpson_defect(table[..., :3], width), simpson_defect(table[..., 2:], width)

    def usual(defects: np.ndarray) -> float:
        sizes = np.sort(np.abs(defects[np.isfinite(defects)]))
        return float(sizes[: len(sizes) * 9 // 10 + 1].mean()) if len(sizes) else 0.0

    # Over so short a step, only rounding and the odd jump make the defects of two halves differ.
    first, second = defects(short)
    noise, rate = usual(first - second), usual(first) / short
    # Coarser rounding turns log p into a staircase. Over a short step its defect grows like that of
    # a false gradient. Over a long step it does not, since the rises make up for the flats.
    if rate * long > LEAST_JUMP and (step := usual(defects(long)[0])) < rate * long / 4:
        noise = max(noise, step)
    return 32 * noise


def stands_out(
    model: DensityNear,
    segments: Segments,
    which: np.ndarray,
    t: np.ndarray,
    width: Any,
    size: np.ndarray,
) -> np.ndarray:
    """Whether each step in log p is far larger than the defects right beside its piece.

    Rounding can be a hundred times worse in one tail than elsewhere, but then it also affects the
    points beside the step.
    """
    if not len(which):
        return np.zeros(0, bool)
    before, after = t[:, None] - _BESIDE[::-1], (t + width)[:, None] + _BESIDE
    table = segments.at(model, which, np.concatenate([before, after], 1))
    logs, slopes = table.reshape(2, len(which), 2, -1)
    defects = np.diff(logs) - (slopes[..., 1:] + slopes[..., :-1]) / 2 * _BESIDE[1]
    # Rounding comes in whole steps, so most defects may be zero. The fourth greatest of 32 is not,
    # and lets a few true jumps stand close together. For Gaussian noise it is 1.5 sd.
    defects = np.nan_to_num(defects, nan=0, posinf=0, neginf=0).reshape(len(which), -1)
    noise = 8 * np.sort(abs(defects))[:, -4]
    # Coarser rounding makes a staircase. Its flats all err one way, and its steps make up for them.
    low, high = np.quantile(defects, [0.25, 0.75], 1)
    return size > np.maximum(noise, np.maximum(low, -high) / _BESIDE[1])


def search(
    model: DensityNear, segments: Segments, noise: float
) -> tuple[Sighting | None, list[Pieces]]:
    """The gravest flaw on the segments, and the pieces that had a defect after each halving.

    `noise` bounds the rounding of log p.
    """
    which, width = np.arange(len(segments.row)), 1.0
    t: np.ndarray = np.zeros(len(which))
    streak: np.ndarray = np.zeros(len(which), int)
    table = segments.at(model, which, np.tile([0, 0.5, 1], (len(which), 1)))
    edges, levels, gradient = [], [], None
    for halving in range(_HALVINGS + 1):
        edges.append(_edges(which, t, width, table[0]))
        defect = simpson_defect(table, width)
        massive = table[0].max(1) > segments.floor[which]
        size = np.where(massive & np.isfinite(defect), np.abs(defect), 0)
        kept = np.argsort(-size)[: min(_MOST_PIECES, (size > LEAST_JUMP / 10 + noise).sum())]
        which, t, streak, defect = (x[kept] for x in (which, t, streak, defect))
        table = table[:, kept]
        levels.append(Pieces(which, t, width, table))
        if halving == _HALVINGS or not len(kept):
            break

        width /= 2
        quarters = segments.at(model, which, t[:, None] + width * np.array([0.5, 1.5]))
        five = np.insert(table, [1, 2], quarters, 2)
        halves = five[..., :3], five[..., 2:]
        even = np.all([abs(2 * simpson_defect(x, width) / defect - 1) < 0.15 for x in halves], 0)
        streak = np.where(even, streak + 1, 0)
        if (false := np.flatnonzero(streak >= 3)).size:
            false = false[
                _is_even(model, segments, which[false], t[false], 2 * width, defect[false])
            ]
        if false.size:
            points = segments.point(which[false], t[false] + width)
            gradient = Sighting(FALSE_GRADIENT, segments.row[which[false]], points, defect[false])
        which, streak, t = np.tile(which, 2), np.tile(streak, 2), np.r_[t, t + width]
        table = np.concatenate(halves, 1)

    wall = _wall(model, segments, *map(np.concatenate, zip(*edges)))
    return wall or _jump(model, segments, levels[-1], noise) or gradient, levels


def _is_even(
    model: DensityNear,
    segments: Segments,
    which: np.ndarray,
    t: np.ndarray,
    width: float,
    defect: np.ndarray,
) -> np.ndarray:
    """Whether irregular parts also share the defect evenly. Evenly spaced kinks can fool halves."""
    even = np.ones(len(which), bool)
    for start, stop in (0.07, 0.61), (0.23, 0.97), (0.41, 0.83):
        table = segments.at(model, which, t[:, None] + width * np.linspace(start, stop, 3))
        share = simpson_defect(table, width * (stop - start)) / defect
        even &= abs(share / (stop - start) - 1) < 0.2
    return even


def _edges(which: np.ndarray, t: np.ndarray, width: float, logs: np.ndarray) -> tuple:
    """For pieces that leave the support, a t inside it and one outside."""
    finite = np.isfinite(logs)
    leaves = finite.any(1) & ~finite.all(1)
    inside, outside = (t + width / 2 * place for place in (finite.argmax(1), finite.argmin(1)))
    return which[leaves], inside[leaves], outside[leaves]


def _wall(
    model: DensityNear,
    segments: Segments,
    which: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
) -> Sighting | None:
    if not len(which):
        return None
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        finite = np.isfinite(segments.at(model, which, middle[:, None])[0, :, 0])
        inside, outside = np.where(finite, middle, inside), np.where(finite, outside, middle)
    logs, slopes = segments.at(model, which, inside[:, None])[..., 0]
    # Where p vanishes as distance^a, log p has the slope -a / distance. A wall's slope is finite.
    walls = (logs > segments.floor[which]) & (slopes * (outside - inside) > -0.01)
    points = segments.point(which[walls], inside[walls])
    sighting = Sighting(WALL, segments.row[which[walls]], points, np.full(len(points), np.inf))
    return sighting if walls.any() else None


def _jump(model: DensityNear, segments: Segments, pieces: Pieces, noise: float) -> Sighting | None:
    which, t, width, (logs, slopes) = pieces
    size = np.abs(logs[:, 2] - logs[:, 0])
    # Across a kink or a cusp, the slopes beside it explain the change.
    jumps = size > LEAST_JUMP + noise + 4 * width * np.abs(slopes).max(1)
    jumps[jumps] = stands_out(model, segments, which[jumps], t[jumps], width, size[jumps])
    if not jumps.any():
        return None
    kind = WALL if size[jumps].min() > _CLIFF else JUMP
    points = segments.point(which, t + width * (logs[:, 2] > logs[:, 0]))
    return Sighting(kind, segments.row[which[jumps]], points[jumps], size[jumps])


def gradient_error(model: DensityNear, segments: Segments, least: float) -> float:
    """The sd over the draws of e = log p - integral of the gradient, if it is beyond doubt.

    The controls have mean zero under p exp(-e). So they bias the mean of f by Cov(f, e), which is
    at most sd(f) sd(e). The `segments` join random draws, so each defect is a difference of two
    values of e. `least` is the rounding of log p that its size alone implies.
    """
    which, (nodes, weights) = np.arange(len(segments.row)), _clenshaw_curtis(16)
    table = segments.at(model, which, np.tile(np.r_[nodes, 1 / 32, 1 / 16], (len(which), 1)))
    logs, slopes = table[..., :-2]
    integral = slopes @ weights
    # Two other causes of a defect are estimated: rounding, which is as large over a short step, and
    # the quadrature's error, which is less than that of a rule with half its nodes.
    rounding = simpson_defect(table[..., [0, -2, -1]], 1 / 16)
    quadrature = integral - slopes[:, ::2] @ _clenshaw_curtis(8)[1]
    sizes = np.abs([logs[:, -1] - logs[:, 0] - integral, rounding, quadrature])
    sizes = np.nan_to_num(sizes, nan=0, posinf=0)
    defect, *doubts = np.median(sizes, 1)
    # A step that both rules miss lies on at most half of the segments, so the lower quartile
    # decides. It is about half of the median, which must therefore be 3 times the other causes.
    beyond_doubt = np.quantile(sizes[0], 0.25) > 1.5 * max(*doubts, least)
    # The median size of a difference of two Gaussians is 0.95 of their sd.
    return float(defect / 0.95) * bool(beyond_doubt)


def _clenshaw_curtis(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n + 1 Chebyshev nodes on [0, 1], and the weights that are exact for degree n."""
    x = -np.cos(np.pi * np.arange(n + 1) / n)
    return (x + 1) / 2, np.linalg.solve(np.polynomial.legendre.legvander(x, n).T, np.eye(n + 1)[0])
