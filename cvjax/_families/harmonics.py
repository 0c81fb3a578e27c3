"""Fields that are Fourier series in the angles.

With t a phase and s its score, the field h(t) along that angle has the control h s + h'. For von
Mises' density of concentration k, harmonic q + 1 is about k / 2q times as large as harmonic q in
the exact field. So a few harmonics give a great gain, unless the angle is narrow.
"""

import functools
from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._bases.terms import powers
from cvjax._data.angles import Angles
from cvjax._families.base import ControlFunction, OwnFamily, SharedFamily
from cvjax._families.design import Design
from cvjax._families.responses import Responses
from cvjax._families.rows import Rows
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import namespace


@dataclass(frozen=True)
class Harmonics(SharedFamily):
    """The controls of harmonics up to a `degree`, for each of the angles at the `places`."""

    degree: int
    places: tuple[int, ...]

    def size(self, dimension: int) -> int:
        return (2 * self.degree + 1) * len(self.places)

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_each, self.degree, design.moves[np.array(self.places)])


@dataclass(frozen=True)
class PooledHarmonics(Harmonics):
    """Each harmonic's control summed over the angles, to suit an average of similar angles."""

    def size(self, dimension: int) -> int:
        return 2 * self.degree + 1

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_pooled, self.degree, design.moves[np.array(self.places)])


@dataclass(frozen=True)
class OwnHarmonics(OwnFamily):
    """For each quantity, the harmonics of the one angle whose sine and cosine explain it best."""

    degree: int
    places: tuple[int, ...]

    @property
    def size(self) -> int:
        return 2 * self.degree + 1

    def find(self, design: Design, responses: Responses) -> ControlFunction:
        assert design.rows.angles is not None
        xp, waves = namespace(design.weights), _waves(design.rows.angles.phases, 1)[0][1:]
        waves = waves - design.mean(waves)[..., None, None]
        products = xp.tensordot(responses.values * design.weights, waves, ((1, 2), (2, 3)))
        nearest = safe_divide(products**2, design.mean(waves**2)).sum(1).argmax(1)
        moves = design.moves[np.array(self.places)][nearest]
        return eqx.Partial(_own, self.degree, nearest, moves)


@dataclass(frozen=True)
class FourierFields(Harmonics):
    """Every field P e_j, for products P of harmonics and Hermite polynomials up to a `degree`."""

    def size(self, dimension: int) -> int:
        counts = np.eye(1, self.degree + 1)[0]
        for j in range(dimension):
            own = np.bincount(_degrees(self.degree, j in self.places))
            counts = np.convolve(counts, own)[: self.degree + 1]
        return dimension * int(counts.sum())

    def find(self, design: Design) -> ControlFunction:
        return eqx.Partial(_products, self.degree, self.places, design.moves)


def _waves(phases: Float[Array, "*rows"], degree: int) -> tuple[Array, Array]:
    """1, sin t, cos t, sin 2t and so on along a new first axis, and their derivatives."""
    xp, values, slopes = namespace(phases), [phases * 0 + 1], [phases * 0]
    for q in range(1, degree + 1):
        sine, cosine = xp.sin(q * phases), xp.cos(q * phases)
        values += [sine, cosine]
        slopes += [q * cosine, -q * sine]
    return xp.stack(values), xp.stack(slopes)


def _controls(degree: int, moves: Array, angles: Angles | None) -> Float[Array, "q a folds m"]:
    """h s + h' for each harmonic h and angle, or 0 for a constant angle, which has no density."""
    assert angles is not None
    values, slopes = _waves(angles.phases, degree)
    return (values * angles.scores + slopes) * moves[:, None, None]


def _each(degree: int, moves: Float[Array, " a"], rows: Rows) -> Array:
    return _controls(degree, moves, rows.angles).reshape(-1, *rows.score.shape[1:])


def _pooled(degree: int, moves: Float[Array, " a"], rows: Rows) -> Array:
    return _controls(degree, moves, rows.angles).sum(1)


def _own(degree: int, nearest: Int[Array, " k"], moves: Float[Array, " k"], rows: Rows) -> Array:
    assert rows.angles is not None
    angles = Angles(rows.angles.phases[nearest], rows.angles.scores[nearest])
    return _controls(degree, moves, angles).swapaxes(0, 1)


def _products(degree: int, places: tuple[int, ...], moves: Float[Array, " d"], rows: Rows) -> Array:
    """The control of P e_j is P with its factor h(x_j) replaced by h s_j + h'."""
    assert rows.angles is not None
    xp, factors, controls = namespace(rows), [], []
    for j, chosen in enumerate(_terms(degree, places, len(moves)).T):
        if j in places:
            score = rows.angles.scores[places.index(j)]
            values, slopes = _waves(rows.angles.phases[places.index(j)], degree)
        else:
            score, values = rows.score[j], powers(rows.position[j], degree, hermite=True)
            slopes = xp.stack([q * values[q - 1] for q in range(degree + 1)])
        factors.append(values[chosen])
        controls.append(((values * score + slopes) * moves[j])[chosen])
    for j in range(len(moves)):
        controls[j] = functools.reduce(xp.multiply, factors[:j] + factors[j + 1 :], controls[j])
    return xp.concatenate(controls)


def _degrees(degree: int, is_angle: bool) -> np.ndarray:
    """The degree of each function of one coordinate: harmonics for an angle, or else powers."""
    return (np.arange(2 * degree + 1) + 1) // 2 if is_angle else np.arange(degree + 1)


@functools.lru_cache(maxsize=32)
def _terms(degree: int, places: tuple[int, ...], dimension: int) -> Int[np.ndarray, "terms d"]:
    """For each product, which function of each coordinate it has."""
    terms: list[tuple[tuple[int, ...], int]] = [((), 0)]
    for j in range(dimension):
        own = list(enumerate(_degrees(degree, j in places)))
        terms = [
            ((*term, i), used + q) for term, used in terms for i, q in own if used + q <= degree
        ]
    return np.array([term for term, _ in terms])
