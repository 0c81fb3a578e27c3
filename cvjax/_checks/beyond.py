"""Find mass beyond the draws, by following the log-density outwards from the outermost ones.

Along a direction, take the k outermost draws. If the draws are a fair sample, the share of their
region's mass that lies past the last draw is Beta(1, k). Let `odds` be the mass past the last draw
over the mass among the k. The chance of odds so great is (1 + odds)^-k. Autocorrelation lowers k.
If that chance is tiny, something has cut the draws off, and Stein's identity lacks the term

    density at the cut * field at the cut,

which biases every control. A cut in a deep valley does little harm, however much lies past it.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from cvjax._checks.flaws import UNSEEN, Leak
from cvjax._checks.identity import FALSE_ALARMS
from cvjax._checks.segments import DensityNear
from cvjax._error_bars.batches import Batches

# How many directions of each sort are followed, and from how many draws each direction starts.
_DIRECTIONS, _LINES = 8, 5
# The outer region holds a tenth of the draws. Its mass is summed over the draws at these shares of
# the way to the last one, which are about evenly spaced in a light tail.
_OUTER, _RANKS = 10, (0, 0.75, 0.95, 0.99, 1)
# The points past the last draw, in widths of the outer region. That is about 2 sd for a Gaussian.
_STEPS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 1.5, 2, 2.5, 3])
# A line ends where the density is e^12 below that at the last draw. A cut there moves a mean by
# less than float32's rounding, and a solver may be slow or fail further out.
_VANISHED = 12
# Past this dimension, the regression of the scores on the draws takes longer than the probe.
_MOST_REGRESSED = 256


def unseen_mass(
    model: DensityNear,
    draws: Float[np.ndarray, "n d"],
    scores: Float[np.ndarray, "n d"],
    moving: Bool[np.ndarray, " d"],
) -> Leak | None:
    """The `Leak` from mass beyond the draws, or None. Draws must be in order and unweighted."""
    (n, d), axes = draws.shape, np.flatnonzero(moving)
    if (k := n // _OUTER) < _LINES:
        return None
    x = draws[:, axes] - draws[:, axes].mean(0, dtype=float)
    normals = np.r_[_crowded(x), _turning(x, scores[:, axes])]
    positions = x @ normals.T
    varies = positions.std(0) > 0
    normals, positions = normals[varies], positions[:, varies] / positions[:, varies].std(0)
    # Each line follows the regression of the draws on its position, so that it stays on a ridge.
    moves = np.zeros((len(normals), d))
    moves[:, axes] = positions.T @ x / n

    outer = np.argsort(positions, 0)[-k - 1 :].T
    ranked = np.take_along_axis(positions.T, outer, 1)
    inside = ranked[:, np.round(k * np.array(_RANKS)).astype(int)]
    grid = np.c_[inside, inside[:, -1:] + np.ptp(inside, axis=1)[:, None] * _STEPS]
    picks = ((np.arange(_LINES) + 0.5) * k / _LINES).astype(int)
    logs = _along_lines(
        model, draws, outer[:, picks], moves, grid[:, None] - ranked[:, picks, None]
    )

    # A median over the lines, since one of them can run into far more mass than is typical.
    last = len(_RANKS) - 1
    density = np.exp(np.minimum(logs - logs[..., : last + 1].max(-1, keepdims=True), 500))
    among = _masses(density, grid[:, None])[..., :last].sum(-1, keepdims=True)
    lower, density = np.quantile(
        np.nan_to_num(density / among, posinf=0)[..., last:], [0.25, 0.5], 1
    )
    past = _masses(density, grid[:, last:]).cumsum(1)
    # The median of so few lines is noisy where their tails differ, as in a hierarchical model. A
    # cut crosses all the lines, so the test takes their lower quartile.
    odds = _masses(lower, grid[:, last:]).sum(1)
    effective = k / _autocorrelation_time(positions > inside[:, 0])
    # The directions were chosen from about 4 d candidates, so the bound allows for that many tests.
    cut = effective * np.log1p(odds) > np.log((4 * len(axes) + _DIRECTIONS) / FALSE_ALARMS)
    if not cut.any():
        return None
    # The cut is taken to lie at the lowest point before the bulk of the missing mass. A field that
    # controls a variance grows in proportion to the position.
    before_bulk = np.c_[np.full((len(past), 2), True), past[:, :-1] < past[:, -1:] / 2]
    terms = np.where(before_bulk, density * np.maximum(grid[:, last:], 1), np.inf).min(1) * k / n
    # If most of the directions that were followed are cut, so are most of the others.
    bias = np.linalg.norm(terms[cut]) * max(1, cut.mean() ** 2 * len(axes) / cut.sum()) ** 0.5
    guilty = np.zeros((cut.sum(), d))
    guilty[:, axes] = normals[cut]
    return Leak(UNSEEN, float(bias), guilty)


def _crowded(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    """The coordinates, and differences of neighbouring ones, whose draws end most abruptly."""
    n, d = x.shape
    columns = np.r_[x.T, np.diff(x.T, axis=0)].astype(np.float32)
    columns.sort()
    ranks = np.array([0, n // 128 + 2, n // 32 + 8])
    last, near, far = np.r_[columns[:, n - 1 - ranks], -columns[:, ranks]].T
    chosen = np.argsort((last - near) / (last - far))[:_DIRECTIONS]
    side, column = np.divmod(chosen, 2 * d - 1)
    places, column = np.arange(d), column[:, None]
    differences = (places == column - d + 1) * 1.0 - (places == column - d)
    return np.where(column < d, places == column, differences) * (1 - 2 * side[:, None])


def _turning(x: Float[np.ndarray, "n d"], s: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    """Directions in which the score pulls outwards more than a Gaussian's, as near another mode."""
    n, d = x.shape
    if d > min(_MOST_REGRESSED, n / 4):
        return np.zeros((0, d))
    spread = x.std(0)
    z, s = x / spread, (s - s.mean(0)) * spread
    residuals = s - z @ np.linalg.lstsq(z.T @ z, z.T @ s)[0]
    return residuals[np.argsort(-(residuals * z).sum(1))[:_DIRECTIONS]] / spread


def _along_lines(
    model: DensityNear,
    draws: Float[np.ndarray, "n d"],
    rows: np.ndarray,
    moves: Float[np.ndarray, "m d"],
    distances: Float[np.ndarray, "m lines points"],
) -> Float[np.ndarray, "m lines points"]:
    """log p at `draws[rows] + distances * moves`. It is -inf from where a line has ended."""
    logs, last = np.full(distances.shape, -np.inf), len(_RANKS) - 1
    alive = np.ones(rows.shape, bool)
    for point in range(distances.shape[-1]):
        if not alive.any():
            break
        direction, row = np.nonzero(alive)[0], rows[alive]
        found = model(draws[row] + distances[alive, point, None] * moves[direction], row)[0]
        logs[alive, point] = np.where(np.isfinite(found), found, -np.inf)
        if point >= last:
            alive &= logs[..., point] > logs[..., last] - _VANISHED
    return logs


def _masses(density: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The mass between neighbouring points, if log p is linear there."""
    low, high = density[..., :-1], density[..., 1:]
    mean = np.where(np.isclose(low, high, atol=0), low, (high - low) / np.log(high / low))
    return np.nan_to_num(mean) * np.diff(grid)


def _autocorrelation_time(flags: Bool[np.ndarray, "n m"]) -> Float[np.ndarray, " m"]:
    n, starts = len(flags), np.unique(np.linspace(0, len(flags) - 1, 257).astype(int)[:-1])
    sums: list[Any] = [np.add.reduceat(x, starts)[None] / n for x in (flags * 1.0, np.ones((n, 1)))]
    count: Any = np.asarray(n)
    variance = Batches(sums[0], sums[1], count, (0,) * len(starts)).average().variance
    return np.fmax(n * variance / flags.var(0), 1)
