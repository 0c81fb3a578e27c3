"""A map under which a posterior is nearly a standard normal, fitted from draws and their scores.

For a standard normal, the score s at y is -y. So y + s and y y' - s s' vanish at every draw, and
not only on average. Each step of the map is fitted to what is left of those two, and so has little
noise.

Given a few hubs, such as its log scales, a hierarchical posterior is nearly normal. So the hubs are
mapped first, and the other coordinates get a centre and a shape that depend on the hubs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

Points = Float[np.ndarray, "_ _"]

# Each round takes one step of Newton's method for the centre and the shapes.
_ROUNDS = 2
# A hub's effect levels off at this many standard deviations, beyond which no draw shows it.
_SATURATION = 3.5


class _Step(NamedTuple):
    """y -> (y - shift) @ into * exp(-log_scale) @ back. The shift and the scale follow the hubs."""

    shifts: Float[np.ndarray, "factors r"]
    into: Float[np.ndarray, "r r"]
    log_scales: Float[np.ndarray, "factors r"]
    back: Float[np.ndarray, "r r"]


class Warp:
    """The map from draws x to nearly normal points z. `hubs` lists the hubs' coordinates."""

    def __init__(self, x: Points, s: Points, hubs: list[int]) -> None:
        self.hubs, self.rest = hubs, np.setdiff1d(np.arange(x.shape[1]), hubs)
        self.centre, self.spread = x.mean(0), x.std(0)
        # This unit gives each coordinate and its score the same spread.
        slopes = s.std(0)[self.rest]
        self.spread[self.rest] = (self.spread[self.rest] / np.where(slopes > 0, slopes, 1)) ** 0.5
        x, s = (x - self.centre) / self.spread, s * self.spread
        self.powers = [_power(x[:, hub]) for hub in hubs]
        h = self._bent(x[:, hubs])[0]
        self.middle = h.mean(0)
        self.root = np.linalg.cholesky((h - self.middle).T @ (h - self.middle) / len(h))
        self.steps = _fit_steps(x[:, self.rest], s[:, self.rest], self._factors(h), len(hubs))

    def forward(self, x: Points) -> tuple[Points, Float[np.ndarray, " n"]]:
        """z, and log |dz / dx|."""
        x = (x - self.centre) / self.spread
        (h, logs), y = self._bent(x[:, self.hubs]), x[:, self.rest]
        factors = self._factors(h)
        for step in self.steps:
            y = (y - factors @ step.shifts) @ step.into * np.exp(-factors @ step.log_scales)
            y = y @ step.back
        z = np.c_[np.linalg.solve(self.root, (h - self.middle).T).T, y]
        return z, logs + self._log_jacobian(factors)

    def inverse(self, z: Points) -> tuple[Points, Float[np.ndarray, " n"]]:
        """x, and log |dz / dx|."""
        h, y = z[:, : len(self.hubs)] @ self.root.T + self.middle, z[:, len(self.hubs) :]
        factors, x = self._factors(h), np.empty_like(z)
        for step in self.steps[::-1]:
            y = y @ step.back.T * np.exp(factors @ step.log_scales) @ np.linalg.inv(step.into)
            y += factors @ step.shifts
        x[:, self.rest] = y
        for hub, power, column in zip(self.hubs, self.powers, h.T):
            a = np.where(column >= 0, power, 2 - power)
            x[:, hub] = np.sign(column) * np.expm1(np.log1p(a * abs(column)) / a)
        logs = self._bent(x[:, self.hubs])[1]
        return self.centre + self.spread * x, logs + self._log_jacobian(factors)

    def _bent(self, h: Points) -> tuple[Points, Float[np.ndarray, " n"]]:
        """The power transformation of Yeo and Johnson (2000), and its log Jacobian."""
        a, size = np.where(h >= 0, self.powers, np.subtract(2, self.powers)), np.log1p(abs(h))
        return np.sign(h) * np.expm1(a * size) / a, ((a - 1) * size).sum(1)

    def _factors(self, h: Points) -> Float[np.ndarray, "n factors"]:
        """1, each hub, and their products."""
        t = _SATURATION * np.tanh((h - self.middle) / _SATURATION)
        i, j = np.triu_indices(h.shape[1])
        return np.c_[np.ones(len(h)), t, t[:, i] * t[:, j]]

    def _log_jacobian(self, factors: Points) -> Float[np.ndarray, " n"]:
        total = -np.log(self.spread).sum() - np.log(np.diagonal(self.root)).sum()
        for step in self.steps:
            total = total + np.linalg.slogdet(step.into)[1] - factors @ step.log_scales.sum(1)
        return total + 0 * factors[:, 0]


def _fit_steps(
    y: Points, s: Points, factors: Float[np.ndarray, "n factors"], hubs: int
) -> list[_Step]:
    """Whiten. Then, in each round, let each hub stretch along its own axes, and whiten again."""
    fit, steps = np.linalg.pinv(factors), []
    nothing = np.zeros((factors.shape[1], y.shape[1]))

    def left(values: Points) -> Points:
        return values - factors @ (fit @ values)

    for hub in [0, *[*range(1, hubs + 1), 0] * _ROUNDS * bool(hubs)] * bool(y.size):
        if hub:
            axes = _axes(y, s, factors[:, hub])
            a, b = (y @ axes) ** 2, (s @ axes) ** 2
            # (a - b) / (a + b + 1) averages to about the log of the spread. It is bounded, so no
            # one draw can dominate.
            step = _Step(nothing, axes, _shrunk(fit, (a - b) / (a + b + 1), factors), axes.T)
        else:
            into = _whitener(left(y), left(s))
            # For a normal with the covariance C, y + C s is its centre.
            centres = y + s @ np.linalg.inv(into @ into.T)
            steadier = left(centres).var(0) < left(y).var(0)
            step = _Step(fit @ np.where(steadier, centres, y), into, nothing, np.eye(len(into)))
        steps.append(step)
        scale = np.exp(factors @ step.log_scales)
        y = ((y - factors @ step.shifts) @ step.into / scale) @ step.back
        s = (np.linalg.solve(step.into, s.T).T * scale) @ step.back
    return steps


def find_hubs(x: Points, s: Points, count: int) -> list[int]:
    """The coordinates whose scores are least linear in the draws."""
    if not count:
        return []
    z = np.c_[np.ones(len(x)), (x - x.mean(0)) / x.std(0)]
    left = (s - z @ np.linalg.lstsq(z, s)[0]).var(0) / np.maximum(s.var(0), 1e-300)
    return np.argsort(-left)[:count].tolist()


def _power(hub: Float[np.ndarray, " n"]) -> float:
    """The likeliest Yeo-Johnson power between 0 and 2, where the map covers the whole line."""
    powers = np.linspace(0.1, 1.9, 19)
    return float(max(powers, key=lambda power: stats.yeojohnson_llf(power, hub)))


def _whitener(y: Points, s: Points) -> Float[np.ndarray, "r r"]:
    """inv(C)^(1/2), where C B C = A for the covariances A of the draws and B of the scores.

    That is exact for a normal from d + 1 draws. Where draws are too few, the ridge leaves C = 1.
    """
    ridge = (1e-8 + (y.shape[1] / len(y)) ** 4) * np.eye(y.shape[1])
    root = _matrix_power(y.T @ y / len(y) + ridge, 0.5)
    inner = _matrix_power(root @ (s.T @ s / len(s) + ridge) @ root, -0.5)
    return _matrix_power(root @ inner @ root, -0.5)


def _matrix_power(matrix: Points, power: float) -> Points:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-30 + 1e-15 * values[-1]) ** power @ vectors.T


def _axes(y: Points, s: Points, hub: Float[np.ndarray, " n"]) -> Float[np.ndarray, "r r"]:
    """The axes along which the spread changes with the hub. Off-diagonal noise is shrunk away."""
    halves = (np.array_split(x, 2) for x in (y, s, hub - hub.mean()))
    first, second = ((a.T * t) @ a - (b.T * t) @ b for a, b, t in zip(*halves))
    change, off = first + second, ~np.eye(y.shape[1], dtype=bool)
    signal = 4 * (first * second)[off].sum() / max((change[off] ** 2).sum(), 1e-300)
    return np.linalg.eigh(np.where(off, max(signal, 0) * change, change))[1]


def _shrunk(fit: Points, values: Points, factors: Points) -> Float[np.ndarray, "factors r"]:
    """Coefficients of a regression, each shrunk by its noise, and kept small enough to be safe."""
    coefficients = fit @ values
    noise = fit**2 @ (values - factors @ coefficients) ** 2
    kept = np.maximum(1 - noise / np.maximum(coefficients**2, 1e-300), 0)
    return np.clip(kept * coefficients, -0.3, 0.3)
