"""Quantiles of a new outcome: the roots of G(y) = E[cdf(y, draw)] = q.

The plain G is an average of smooth functions, so it can be inverted exactly. Controls estimate its
error at one y, and that error changes slowly with y. So solving the plain G for q plus that error
nearly gives the root of the controlled G, and a second round removes what is left.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from cvjax._api.estimator import Estimator
from cvjax._estimands.moments import Means
from cvjax._inputs.outcome import Outcome
from cvjax._numerics.linalg import softmax
from cvjax._results.estimate import Estimate
from cvjax._results.reply import Reply, delivered, reshaped
from cvjax._runtime.alarms import raise_or_warn

Chances = Float[np.ndarray, "levels k"]

# The search for a bracket multiplies by this, and gives up at its 20th power.
_GROWTH = 32.0


def predictive_quantiles(estimator: Estimator, outcome: Outcome, levels: np.ndarray) -> Estimate:
    source, layout = estimator.source, outcome.layout
    logs = np.zeros(source.draws.count) if source.log_weights is None else source.log_weights
    weights = softmax(np.asarray(logs, float).ravel())  # pyright: ignore
    q = np.tile(levels.reshape(-1, 1), (1, layout.size))

    def plain(y: Chances) -> Chances:
        values = outcome.at(y).reshape(len(weights), *y.shape)
        return np.tensordot(weights[weights > 0], values[weights > 0].astype(float), 1)

    def improved(y: Chances) -> tuple[Reply, Estimate, Chances, Chances]:
        """The controlled mean at y, the corrected level, and its root."""
        reply = estimator.ask(Means(), source.quantities(outcome.as_quantity(y), "cdf"))
        raise_or_warn(alarm for alarm in reply.alarms if alarm.fatal)
        found = reshaped(reply.result, lambda x: np.asarray(x).reshape(q.shape))
        level = _within(q - (found.value.astype(float) - found.plain), q)
        return reply, found, level, _root(plain, level, outcome.dtype)

    start = _root(plain, q, outcome.dtype)
    _require_distribution(plain(start), plain(start + 1000 * (abs(start) + 1)), q)
    better = improved(start)[-1]
    reply, found, corrected, best = improved(better)
    reply.announce([f"{name} at {level:g}" for level in levels.flat for name in layout.names("y")])

    def error(level: Chances, stderr: Chances, root: Chances) -> Chances:
        """The root's error, from how far it moves when the level moves by 2 or 4 errors.

        It is the larger of half the first move and a quarter of the second. These agree if G is a
        line, and the second also catches a step in G just beyond two errors.
        """
        ends = np.concatenate([_within(level + m * stderr, q) for m in (-2, 2, -4, 4)])
        near, far = abs(_root(plain, ends, outcome.dtype).reshape(2, 2, *q.shape) - root).max(1)
        return np.maximum(near / 2, far / 4)

    # Each round shrinks the step by about the same share, so a third would move the root by `left`.
    first, second = np.abs(np.diff(np.array([start, better, best], float), axis=0))
    left = second * np.minimum(np.divide(second, first, np.ones_like(first), where=first > 0), 1)
    order = np.argsort(np.argsort(levels.ravel()))
    # Sorting never moves an estimate further from a truth that is in order.
    value = np.sort(best, 0)[order]
    fields = {"value": value, "stderr": np.hypot(error(corrected, found.stderr, best), left)}
    fields |= {"plain": start, "plain_stderr": error(q, found.plain_stderr, start)}
    fields = {name: x.astype(found.value.dtype) for name, x in fields.items()}
    result = dataclasses.replace(found, **fields)
    return delivered(reshaped(result, lambda x: layout.unflatten(x.reshape(*levels.shape, -1))))


def _within(level: Chances, q: Chances) -> Chances:
    """Clip a corrected level to three quarters of the way from q to 0 or 1, so G has a root."""
    return np.clip(level, q / 4, (3 + q) / 4)


def _root(rising: Callable[[Chances], Chances], level: Chances, dtype: Any) -> Chances:
    """The least floating-point y at which the function reaches the level.

    Floats of one sign are ordered like their bit patterns. So bisecting the bit patterns takes one
    step for each bit, whatever the outcome's scale, and lands exactly on a whole number where a
    discrete outcome's function jumps.
    """
    whole, tiny = np.dtype(f"i{np.dtype(dtype).itemsize}"), np.finfo(dtype).tiny
    zero = np.zeros(level.shape, dtype)
    above, below = rising(zero) < level, rising(zero - tiny) >= level
    sign = np.where(above, 1, -1).astype(dtype)

    def is_past(size: Chances) -> np.ndarray:
        # A formula may be NaN outside its support, which lies further out than the root.
        found = rising(sign * size)
        return ~np.where(above, found < level, found >= level)

    near, far = zero + tiny, zero + 1
    for _ in range(20):
        if not (short := (above | below) & ~is_past(far)).any():
            break
        near, far = np.where(short, far, near), np.where(short, far * _GROWTH, far)
    near, far = near.view(whole), far.view(whole)
    while (far - near > 1).any():
        middle = near + (far - near) // 2
        past = is_past(middle.view(dtype))
        near, far = np.where(past, near, middle), np.where(past, middle, far)
    return np.where(above, far.view(dtype), np.where(below, -near.view(dtype), 0))


def _require_distribution(reached: Chances, later: Chances, q: Chances) -> None:
    """Raise unless the mean of `cdf` has `reached` q at the root, and is no lower far above it."""
    if not np.isfinite(reached).all():
        raise ValueError("`cdf` is NaN or infinite at some draws, where it should reach `q`.")
    if not ((q - 1e-6 <= reached) & (reached <= 1 + 1e-6) & ~(later < reached - 1e-6)).all():
        raise ValueError(
            "`cdf(y, draw)` must rise with y from 0 to 1, but its mean does not reach `q` and stay "
            "above. Pass the distribution function, and not its log or the density."
        )
