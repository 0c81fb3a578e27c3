"""Which sites of a model are its prior, for power scaling.

Kallioinen et al. (2024) scale only the top level of a hierarchical prior. The law of the group
effects is part of the model's structure, however it is written:

    centred:      theta ~ N(mu, tau)                  the law has latent parents
    non-centred:  z ~ N(0, 1), theta = mu + tau z     the law has none, but a latent site scales z

Both forms are found by moving one site at a time and watching the parameters of every law, so the
same code serves each library.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Arrays by the name of their site, with a row for each draw.
Values = dict[str, np.ndarray]
# From the values of the latent sites to the parameters of each site's law, as a flat row.
Parameters = Callable[[Values], Values]

# How many draws `top_level` should get: enough for a discrete site to take two values.
SAMPLE = 64


class LogTerms(NamedTuple):
    """The log prior and log-likelihood, at the draws or as a function of one draw of `posterior`.

    Attributes:
        prior: The sites that count as the prior.
    """

    prior: list[str]
    logs: Any


def split_sites(prior: list[str], latent: list[str], others: list[str]) -> list[list[str]]:
    """The sites of the prior and of the likelihood. A latent site outside `prior` is in neither."""
    if unknown := [name for name in prior if name not in latent + others]:
        raise ValueError(f"`sensitivity` has {unknown[0]!r}, but the sites are {latent + others}.")
    return [prior, [name for name in others if name not in prior]]


def top_level(
    parameters: Parameters, draws: Values, standard: list[str], observed: list[str]
) -> list[str]:
    """The latent sites that are neither group effects nor the missing part of an `observed` one.

    `standard` names the sites whose law is on the whole line, with location 0 and scale 1.
    """
    point = {name: x[[0, -1]] for name, x in draws.items()}
    other = {name: _unlike(x, point[name]) for name, x in draws.items()}
    # PyMC and NumPyro both split a partly observed `y` into `y_observed` and `y_unobserved`.
    below = {x.removesuffix("_observed") + "_unobserved" for x in observed}
    start = parameters(point)
    for parent in draws:
        moved = parameters(point | {parent: other[parent]})
        below |= {n for n in draws if n != parent and _change(start[n], moved[n]).any()}
    vectors = [name for name in standard if name not in below and point[name][0].size > 1]
    zeros = {name: np.zeros_like(point[name]) for name in vectors}
    # In tau z1 + tau z2, tau still matters at z1 = 0. So also try with the other vectors at zero.
    below |= {
        z
        for z in vectors
        if _is_scaled(z, parameters, point, other, vectors)
        or (
            vectors != [z]
            and _is_scaled(z, parameters, point | zeros | {z: point[z]}, other, vectors)
        )
    }
    return [name for name in draws if name not in below]


def _is_scaled(
    z: str, parameters: Parameters, point: Values, other: Values, vectors: list[str]
) -> bool:
    """Whether z enters as tau z: then tau drops out at z = 0, and z drops out as tau vanishes."""

    def effect(start: Values, name: str, value: np.ndarray) -> np.ndarray:
        before, after = parameters(start), parameters(start | {name: value})
        return np.hstack(
            [_change(before[n], after[n]) for n in before if n not in (name, z)] or [0]
        )

    zero = np.zeros_like(point[z])
    # A site with more entries than z is a latent predictor with the coefficients z, not a scale.
    scales = [
        name
        for name, x in point.items()
        if name != z
        and x.dtype.kind == "f"
        and x.size <= zero.size
        and np.any(
            (effect(point, name, other[name]) > 0)
            & (effect(point | {z: zero}, name, other[name]) == 0)
        )
    ]
    # To make tau vanish, subtract from a log scale, shrink an sd or a variance, or enlarge a
    # precision. A standard vector takes both signs, so it can only be a log scale.
    trials = [{name: point[name] - 20 for name in scales}] + [
        {name: point[name] * factor for name in scales if name not in vectors}
        for factor in (1e-4, 1e4)
    ]
    trials += [{name: x} for trial in trials for name, x in trial.items() if len(trial) > 1]
    # Ask only for a tenfold drop: the jitter of a Gaussian process leaves z some effect at tau = 0.
    small = effect(point, z, zero).max(initial=0) / 10
    return any(effect(point | trial, z, zero).max(initial=0) < small for trial in trials if trial)


def _unlike(draws: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each `chosen` draw, the row of `draws` that differs from it in the most entries."""
    return draws[[(draws != x).reshape(len(draws), -1).sum(1).argmax() for x in chosen]]


def _change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    same = (before == after) | (np.isnan(before) & np.isnan(after))
    with np.errstate(invalid="ignore"):
        return np.where(same, 0, np.nan_to_num(abs(after - before), nan=np.inf)).ravel()
