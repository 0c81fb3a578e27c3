"""The posteriors of `real_models.py`, by numerical integration in float64, without cvjax or JAX.

Given a few shared parameters h, all else has a closed form or is an integral in one dimension. Up
to four of those are integrated on a grid, and more by importance sampling at scrambled Sobol
points. Draws only say where to put the points. A truth's error is its spread between point sets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas
from scipy import interpolate, special, stats

from examples.hospitals import DEATHS, OPERATIONS

from .real_models import DIABETES, DRIVERS, JITTER, RADON, RATS, SEEDS, SONAR, standard

LEVELS = {"q5": 0.05, "q95": 0.95}
# The distribution function is found at these distances from a quantile of the draws, in sds.
OFFSETS = np.linspace(-0.09, 0.09, 7)
REAL, POSITIVE, CORRELATION = (np.positive,) * 2, (np.exp, np.log), (np.tanh, np.arctanh)
CHUNK = 2**10


class Posterior(NamedTuple):
    """`given(h)` is the log-density of h, and the means and variances of the `others`.

    `shared` has, for each entry of h, the map to its row of a summary and the inverse. `normal`
    says whether the others are normal given h, and `points` is the size of each Sobol set.
    """

    shared: dict
    others: list
    given: Callable
    normal: bool = True
    points: int = 2**17


def entries(name, *shape):
    return [f"{name}{list(index)}" for index in np.ndindex(shape)]


def scales(count):
    return dict.fromkeys(entries("scale", count), POSITIVE)


def half_normal(log_scales, sd=1):
    """With the Jacobian of the log."""
    return (log_scales - np.exp(2 * log_scales) / (2 * sd**2)).reshape(len(log_scales), -1).sum(1)


def linear(y, design, roots, noise):
    """y ~ N(design @ v, noise^2), with v = roots @ z for a standard normal z."""
    inner = roots.mT @ (design.T @ design) @ roots / noise[:, None, None] ** 2
    factor = np.linalg.cholesky(np.eye(inner.shape[-1]) + inner)
    spread = np.linalg.solve(factor, roots.mT)
    pull = spread @ (design.T @ y) / noise[:, None] ** 2
    logs = ((pull**2).sum(1) - y @ y / noise**2) / 2 - len(y) * np.log(noise)
    logs -= np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1)
    return logs, (pull[:, None] @ spread)[:, 0], (spread**2).sum(1)


def binomial(successes, trials, logits, scale, row, nodes):
    """Each group's logit has a normal effect, which the trapezoid rule integrates out."""
    effects = scale[:, None, None] * (z := np.linspace(-7, 7, nodes))
    eta = logits[..., None] + effects
    logs = successes[:, None] * eta - trials[:, None] * np.logaddexp(0, eta) - z**2 / 2
    top = logs.max(2, keepdims=True)
    weights, values = np.exp(logs - top), row(eta, effects)
    total = weights.sum(2)
    mean = (weights * values).sum(2) / total
    return (
        (top[..., 0] + np.log(total)).sum(1),
        mean,
        (weights * values**2).sum(2) / total - mean**2,
    )


def plus(prior, found):
    return prior + found[0], *found[1:]


def hospitals():
    def given(h):
        logits = h[:, :1] + 0 * DEATHS
        found = binomial(
            DEATHS, OPERATIONS, logits, np.exp(h[:, 1]), lambda x, _: special.expit(x), 141
        )
        return plus(half_normal(h[:, 1]) - h[:, 0] ** 2 / 50, found)

    return Posterior({"level": REAL, "spread": POSITIVE}, entries("risk", 12), given, False)


def seeds():
    germinated, count, a, b = SEEDS.T

    def given(h):
        logits = h[:, :4] @ np.stack([1 + 0 * a, a, b, a * b])
        found = binomial(germinated, count, logits, np.exp(h[:, 4]), lambda _, effect: effect, 47)
        return plus(half_normal(h[:, 4]) - (h[:, :4] ** 2).sum(1) / 18, found)

    shared = dict.fromkeys(entries("beta", 4), REAL) | {"scale": POSITIVE}
    return Posterior(shared, entries("plate", 21), given, False, 2**18)


def rats(correlated=False):
    rat, (day, weight) = np.eye(30)[RATS[:, 0].astype(int) - 1], standard(RATS[:, 1:]).T
    design = np.c_[np.zeros((150, 2)), np.stack([rat, rat * day[:, None]], 2).reshape(150, 60)]

    def given(h):
        sd, rho = np.exp(h[:, :3]), np.tanh(h[:, 3]) if correlated else 0 * h[:, 0]
        roots, first = np.zeros((len(h), 62, 62)), np.arange(2, 62, 2)
        roots[:, ::2, 0] = roots[:, 1::2, 1] = 5
        roots[:, first, first] = sd[:, :1]
        roots[:, first + 1, first] = (sd[:, 1] * rho)[:, None]
        roots[:, first + 1, first + 1] = (sd[:, 1] * np.sqrt(1 - rho**2))[:, None]
        prior = half_normal(h[:, :3]) + np.log1p(-(rho**2))
        return plus(prior, linear(weight, design, roots, sd[:, 2]))

    shared = scales(3) | ({"rho": CORRELATION} if correlated else {})
    return Posterior(shared, entries("mean", 2) + entries("line", 30, 2), given)


def correlated():
    return rats(True)


def crossed():
    rat, day = (np.unique(RATS[:, j], return_inverse=True)[1] for j in (0, 1))
    design = np.c_[np.zeros(150), np.eye(30)[rat], np.eye(5)[day]]

    def given(h):
        roots = np.exp(h[:, np.repeat([0, 0, 1], [1, 30, 5]), None]) * np.eye(36)
        roots[:, [0, *range(31, 36)], 0] = 5
        return plus(half_normal(h), linear(standard(RATS[:, 2]), design, roots, np.exp(h[:, 2])))

    return Posterior(scales(3), ["mean", *entries("rat", 30), *entries("day", 5)], given)


def radon():
    design = np.c_[0 * RADON[:, 1], RADON[:, 1], np.eye(85)[RADON[:, 0].astype(int) - 1]]

    def given(h):
        roots = np.exp(h[:, :1, None]) * np.eye(87)
        roots[:, [0, *range(2, 87)], 0] = roots[:, 1, 1] = 5
        return plus(half_normal(h), linear(RADON[:, 2], design, roots, np.exp(h[:, 1])))

    return Posterior(scales(2), entries("beta", 2) + entries("county", 85), given)


def drivers():
    time, deaths = standard(DRIVERS).T
    identity = np.eye(len(time))

    def given(h):
        apart = abs(time[:, None] - time) * 3**0.5 / np.exp(h[:, 2, None, None])
        roots = np.linalg.cholesky((1 + apart) * np.exp(-apart) + JITTER * identity)
        found = linear(deaths, identity, np.exp(h[:, :1, None]) * roots, np.exp(h[:, 1]))
        return plus(half_normal(h[:, :2]) - 2 * h[:, 2] ** 2, found)

    return Posterior(scales(2) | {"length": POSITIVE}, entries("curve", len(time)), given)


def sonar():
    features = np.c_[np.ones(len(SONAR)), standard(SONAR[:, :-1])] * (2 * SONAR[:, -1:] - 1)

    def given(h):
        return special.log_expit(h @ features.T).sum(1) - (h**2).sum(1) / 2, h[:, :0], h[:, :0]

    return Posterior(dict.fromkeys(entries("beta", 61), REAL), [], given, points=2**20)


def diabetes():
    data = standard(DIABETES)

    def given(h):
        roots, local = np.exp(h[:, :1] + h[:, 2:])[..., None] * np.eye(10), h[:, 2:]
        prior = half_normal(h[:, 0], 0.3) + half_normal(h[:, 1]) - np.log(np.cosh(local)).sum(1)
        return plus(prior, linear(data[:, -1], data[:, :-1], roots, np.exp(h[:, 1])))

    shared = dict.fromkeys(["global", "noise", *entries("local", 10)], POSITIVE)
    return Posterior(shared, entries("beta", 10), given)


def grids(h):
    """Two interleaved grids in u, where h = mean + sd sinh(u). That reaches 14 sd in few steps.

    Each chunk has points, their log weights, and a step function along each axis. That step is the
    integral of a sinc, which keeps the trapezoid rule's exponential convergence.
    """
    mean, sd, count = h.mean(0), h.std(0), {2: 81, 3: 41, 4: 25}[h.shape[1]]
    step = 2 * 3.3 / count

    def chunks(shift):
        places = np.indices([count] * len(mean)).reshape(len(mean), -1).T
        for part in np.array_split(places, len(places) // CHUNK):
            u = (part + shift) * step - 3.3

            def below(cuts, u=u):
                distance = np.arcsinh((cuts - mean) / sd) - u[:, None]
                return 0.5 + special.sici(np.pi * distance / step)[0] / np.pi

            # The corners of the grid hold no mass.
            near = (np.sinh(u) ** 2).sum(1) < 15**2
            if near.any():
                yield mean + sd * np.sinh(u), np.log(np.cosh(u)).sum(1), below, near

    return [chunks(shift) for shift in (0.25, 0.75)]


def sobol_sets(h, count):
    """Normals with the draws' moments, whose tails a sinh stretches, the less so if d is high."""
    (mean, root), d = (h.mean(0), np.linalg.cholesky(np.cov(h.T))), h.shape[1]
    bend = d**-0.5

    def chunks(seed):
        sobol = stats.qmc.Sobol(d, bits=50, rng=seed)
        for _ in range(count // CHUNK):
            z = special.ndtri(sobol.random(CHUNK))
            points = mean + np.sinh(bend * z) / bend @ root.T
            logs = (z**2 / 2 + np.log(np.cosh(bend * z))).sum(1)
            yield points, logs, lambda cuts, x=points: x[:, None] <= cuts, np.isfinite(logs)

    return [chunks(seed) for seed in range(8)]


def truth(name, draws):
    """Tables of the true means, sds and quantiles, and of their errors.

    `draws` has a column for each row. Quantiles are NaN where a row is not normal given h.
    """
    model = globals()[name]()
    draws, (forward, inverse) = draws[[*model.shared, *model.others]], zip(*model.shared.values())
    d, centre, sd = len(inverse), draws.mean().to_numpy(), draws.std().to_numpy()
    starts = draws.quantile(list(LEVELS.values())).to_numpy()
    # The low quantile of a scale may lie close to 0, which the cuts must not pass.
    positive = np.pad([f is np.exp for f in forward], (0, len(model.others)))
    widths = np.where(positive, np.minimum(sd, 4 * starts), sd)
    cuts = starts[:, None] + OFFSETS[:, None] * widths[:, None]
    flat_cuts = cuts.reshape(-1, len(sd))

    def mapped(functions, x):
        return np.stack([f(column) for f, column in zip(functions, x.T)], 1)

    def integrate(chunks):
        total, level = 0, model.given(h[:100])[0].max()
        for points, logs, below, kept in chunks:
            density, means, variances = model.given(points[kept])
            weights = np.exp(density + logs[kept] - level)
            x = np.c_[mapped(forward, points[kept]), means] - centre
            squares = x**2 + np.pad(variances, ((0, 0), (d, 0)))
            z = (flat_cuts[:, d:] - means[:, None]) / np.sqrt(np.maximum(variances, 1e-300))[
                :, None
            ]
            cdf = np.concatenate([below(mapped(inverse, flat_cuts))[kept], special.ndtr(z)], 2)
            total += np.tensordot(weights, np.hstack([np.stack([x**0, x, squares], 1), cdf]), 1)
        _, first, second, *cdf = total / total[0]
        cdf, table = np.reshape(cdf, cuts.shape), [centre + first, np.sqrt(second - first**2)]
        for level, chances, points in zip(LEVELS.values(), cdf, cuts):
            known = range(len(sd) if model.normal else d)
            found = [interpolate.CubicSpline(chances[:, j], points[:, j])(level) for j in known]
            table.append(np.pad(found, (0, len(sd) - len(known)), constant_values=np.nan))
        return np.transpose(table)

    h = mapped(inverse, draws.to_numpy(float))
    tables = np.array([*map(integrate, grids(h) if d <= 4 else sobol_sets(h, model.points))])
    found = tables.mean(0), tables.std(0, ddof=1) / len(tables) ** 0.5
    return [pandas.DataFrame(x, draws.columns, ["mean", "sd", *LEVELS]) for x in found]
