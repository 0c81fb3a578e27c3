"""Call the log-density between and beyond the draws, to find what their scores cannot show.

A wall, a jump, a false gradient, a steep slope and mass past the last draw each bias every control
that moves across them.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from cvjax._checks.beyond import unseen_mass
from cvjax._checks.flaws import FALSE_GRADIENT, Flaws, Leak
from cvjax._checks.segments import (
    LEAST_JUMP,
    DensityNear,
    Segments,
    Sighting,
    gradient_error,
    rounding,
    search,
    simpson_defect,
)
from cvjax._checks.steep import steep_corner, steep_step
from cvjax._data.angles import about, centres_of
from cvjax._runtime.arrays import on_host

# The most draws that the probe starts from.
MOST_DRAWS = 4096
# The number of segments of each sort. All the segments between random draws miss a region with 2%
# of the mass once in 13 times, and the segments from extreme draws make up for that.
_SEGMENTS = 64
# A ray goes on from a draw by this share of its distance from the centre.
_REACH = 0.2
# If this many searches each find another flaw, no coordinate counts as unaffected.
_ROUNDS = 5
# How many whole turns test the periods. They are shared evenly among the angles.
_TURNS = 256
# A leak of half the plain error of independent draws leaves a gain of at most 4. Past that, it is
# better to give up the controls that move across it, and to keep the others whole.
_TOLERABLE = 0.5


def probe(
    model: DensityNear,
    draws: Float[np.ndarray, "n d"],
    logs: Float[np.ndarray, " n"],
    scores: Float[np.ndarray, "n d"],
    coordinates: tuple[int, ...],
    names: Callable[[], list[str]],
    count: int = 0,
    fair: bool = True,
    periods: tuple[float, ...] = (),
) -> Flaws:
    """Return the flaws along the `coordinates`. `logs` and `scores` are those of the draws.

    The draws are in sampling order, and may be thinned from a run of `count`. They are `fair` if
    they follow this very density, with no weights: only then is mass beyond them a flaw. If any
    coordinate is an angle, `periods` has the period of each, with 0 for a line.

    After a flaw, the search runs again with the coordinates to blame held still. So the remaining
    coordinates pass the same test as a sound model.
    """
    found: dict[str, np.ndarray] = {}
    leak, unprobed = None, ""
    with on_host():
        rest, turn = (logs, scores, max(count, len(draws)), fair), None
        if periods:
            _Start(model, draws, *rest).require_periodic(lengths := np.array(periods), names)
            centres = centres_of(draws, lengths)
            turn = centres, np.where(lengths > 0, lengths / 2, np.inf)
            draws = about(centres, draws, lengths)
        start = _Start(model, draws, *rest, turn)
        moving = np.isin(np.arange(draws.shape[1]), coordinates) & (start.spread > 0)
        for attempt in range(_ROUNDS):
            try:
                flaw = start.look(moving) if moving.any() else None
                tolerable = isinstance(flaw, Leak) and flaw.bias < start.tolerable
                if flaw is None or tolerable:
                    leak = flaw if isinstance(flaw, Leak) else None
                    break
                guilty = start.blame(flaw, moving)
            except _Refused as refusal:
                unprobed = f"it raised {refusal} at a point that is not a draw"
                break
            found[flaw.kind] = found.get(flaw.kind, False) | guilty
            moving &= ~guilty & (attempt < _ROUNDS - 1)
    labels = np.array(names() if found else [], object)
    involved = tuple((kind, tuple(labels[mask])) for kind, mask in found.items())
    unaffected = tuple(np.flatnonzero(moving).tolist()) if found else ()
    # The size becomes part of a compiled program, so it is rounded up to one of few values.
    slight = leak and (leak.kind, float(2 ** (np.ceil(2 * np.log2(leak.bias)) / 2)))
    return Flaws(involved, unaffected, slight, unprobed)


class _Refused(Exception):
    """The log-density raised an error, as a callback or a solver may away from the draws."""


class _Start:
    def __init__(
        self,
        model: DensityNear,
        draws: np.ndarray,
        logs: np.ndarray,
        scores: np.ndarray,
        count: int,
        fair: bool,
        turn: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`turn` has the centre of each coordinate, and how far from that its circle is cut."""
        self._turn = turn
        self._model, self.draws, self.logs, self.scores = model, draws, logs.astype(float), scores
        self.count, self.fair, self.tolerable = count, fair, _TOLERABLE / count**0.5
        self.centre = draws.mean(0, dtype=float)
        self.spread = np.where(np.ptp(draws, axis=0) > 0, np.abs(draws - self.centre).mean(0), 0)
        steps = np.finfo(logs.dtype).eps * np.abs(self.centre)
        self.resolution = float((steps / np.where(self.spread > 0, self.spread, np.inf)).max())
        self.random = np.random.default_rng(0)
        self.last_digit = float(np.finfo(logs.dtype).eps * np.abs(logs).max())
        self.noise = 16 * self.last_digit

    def model(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            return self._model(points, rows)
        except Exception as error:
            raise _Refused(type(error).__name__) from error

    def _in_one_turn(self, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model, with no mass past each angle's cut. Beyond the cut lie the other draws."""
        logs, scores = self.model(points, rows)
        if self._turn is None:
            return logs, scores
        centres, reach = self._turn
        return np.where((abs(points - centres) <= reach).all(1), logs, -np.inf), scores

    def require_periodic(self, periods: np.ndarray, names: Callable[[], list[str]]) -> None:
        """A whole turn of one angle must leave log p as it was, but for rounding."""
        rows = self.random.integers(len(self.draws), size=_TURNS)
        axes = np.resize(self.random.permutation(np.flatnonzero(periods)), _TURNS)
        steps = np.where(np.arange(len(periods)) == axes[:, None], periods, 0)
        steps *= self.random.choice([-1, 1], (_TURNS, 1))
        try:
            between = self._towards_others(rows[:_SEGMENTS], self.spread > 0)
            noise = max(self.noise, rounding(self.model, between, self.resolution))
            change = abs(self.model(self.draws[rows] + steps, rows)[0] - self.logs[rows])
        except _Refused:
            # The rest of the probe will meet the same error, and report it.
            return
        moved = abs(self.draws[rows, axes]) + periods[axes]
        slack = 16 * np.finfo(self.draws.dtype).eps * moved * abs(self.scores[:, axes]).max(0)
        if (wrong := ~(change <= noise + slack)).any():
            axis = axes[wrong.argmax()]
            raise ValueError(
                f"`period` is {periods[axis]:.7g} for {names()[axis]}, but the log-density changes "
                f"by {change[wrong.argmax()]:.2g} over that turn. Give the exact period, in the "
                "units of the draws. If the log-density holds only within one turn, wrap the angle "
                "inside it."
            )

    def look(self, moving: Bool[np.ndarray, " d"]) -> Sighting | Leak | None:
        """Return a wall, a jump or a false gradient if there is one, or else the worst leak."""
        between = self._towards_others(
            self.random.integers(len(self.draws), size=_SEGMENTS), moving
        )
        self.noise = max(self.noise, rounding(self.model, between, self.resolution))
        extreme = np.unique(np.r_[self.draws.argmin(0)[moving], self.draws.argmax(0)[moving]])
        inwards = self._towards_others(self.random.permutation(extreme)[:_SEGMENTS], moving)
        segments = Segments(*map(np.concatenate, zip(between, inwards, self._rays(moving))))
        sighting, levels = search(self.model, segments, self.noise)
        if sighting:
            return sighting
        chords = Segments(*(x[: _SEGMENTS // 2] for x in between))
        drift = gradient_error(self.model, chords, self.last_digit)
        leaks = [
            steep_step(self.model, segments, levels, self.draws, self.noise, self.count),
            steep_corner(
                self.model, segments, levels, self.draws, self.scores, self.spread, self.count
            ),
            unseen_mass(self._in_one_turn, self.draws, self.scores, moving) if self.fair else None,
            Leak(FALSE_GRADIENT, drift, moving[None] / self.spread),
        ]
        # A step can also look like a false gradient, so of intolerable leaks take the first.
        leaks = [leak for leak in leaks if leak and leak.bias > 0]
        return max(leaks, key=lambda leak: min(leak.bias, self.tolerable), default=None)

    def _segments(self, rows: np.ndarray, steps: np.ndarray) -> Segments:
        # The density counts as vanished once it is e^5 below what is usual around the start.
        floor = self.logs[rows] - 5 - self.logs.std()
        return Segments(rows, self.draws[rows].astype(float), steps, floor)

    def _towards_others(self, rows: np.ndarray, moving: np.ndarray) -> Segments:
        others = self.random.integers(len(self.draws), size=len(rows))
        return self._segments(rows, (self.draws[others] - self.draws[rows]) * moving * 1.0)

    def _rays(self, moving: np.ndarray) -> Segments:
        """Rays outwards from the draws, which cross a nearby wall whichever way it faces.

        Only the rays that leave the support, or that the trapezoid rule fits worst, are returned.
        """
        steps = _REACH * (self.draws - self.centre) * moving
        logs, scores = self.model(self.draws + steps, np.arange(len(steps)))
        slopes = np.einsum("nd,nd->n", np.where(moving, scores + self.scores, 0), steps)
        misfit = np.nan_to_num(np.abs(logs - self.logs - slopes / 2), nan=0, posinf=0)
        outside = self.random.permutation(np.flatnonzero(~np.isfinite(logs)))[: 4 * _SEGMENTS]
        rows = np.union1d(outside, np.argsort(-misfit)[: _SEGMENTS // 2])
        return self._segments(rows, steps[rows])

    def blame(self, flaw: Sighting | Leak, moving: np.ndarray) -> Bool[np.ndarray, " d"]:
        """The coordinates that move across the flaw, or all moving ones if none is singled out."""
        if isinstance(flaw, Leak):
            sizes = np.nan_to_num(abs(flaw.normals) * self.spread)
            # A smaller share may be noise. If it is not, the next search finds it.
            guilty = (sizes > sizes.max(1, keepdims=True) / 4).any(0) & moving
        else:
            guilty = self._with_defects(flaw, moving)
        return guilty if guilty.any() else moving.copy()

    def _with_defects(self, sighting: Sighting, moving: np.ndarray) -> Bool[np.ndarray, " d"]:
        """The coordinates along which a short step from the flaw has a defect."""
        axes, guilty = np.flatnonzero(moving), np.zeros_like(moving)
        smooth = sighting.kind == FALSE_GRADIENT
        length = self.spread[axes] / (8 if smooth else 128)
        steps = np.zeros((2, len(axes), len(moving)))
        steps[:, np.arange(len(axes)), axes] = length, -length
        which, steps = np.arange(2 * len(axes)), steps.reshape(-1, len(moving))
        most = max(min(MOST_DRAWS // (6 * len(axes)), 32), 1)
        for place in self.random.permutation(len(sighting.rows))[:most]:
            rows, starts = 0 * which + sighting.rows[place], 0 * steps + sighting.points[place]
            table = Segments(rows, starts, steps, 0.0 * which).at(
                self.model, which, np.tile([0, 0.5, 1], (len(which), 1))
            )
            sizes = np.nan_to_num(np.abs(simpson_defect(table, 1)), nan=np.inf, posinf=np.inf)
            least = max(sizes.max() / 20, LEAST_JUMP / 100) if smooth else sighting.size[place] / 2
            guilty[axes] |= (sizes >= least).reshape(2, -1).any(0)
        return guilty
