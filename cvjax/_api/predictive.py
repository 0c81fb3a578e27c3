"""Quantiles of a new outcome: the roots of G(y) = E[cdf(y, draw)] = q.

The plain G is an average of smooth functions, so it can be inverted exactly. Controls say how far
it errs at one y, and that error changes slowly with y. So the root of the plain G at the corrected
level is nearly that of the controlled one, and a second round removes what is left.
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
        """Half the way to the roots at two errors off, or a quarter of that to those at four.

        The two agree for a line. The second sees a step of G that lies just past the first.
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
    """G has no root outside (0, 1), so a level goes at most three quarters of the way to an end."""
    return np.clip(level, q / 4, (3 + q) / 4)


def _root(rising: Callable[[Chances], Chances], level: Chances, dtype: Any) -> Chances:
    """The least floating-point y at which the function reaches the level.

    Floats of one sign are in the order of their bits. So halving that range takes as many steps as
    there are bits, whatever the outcome's scale, and lands exactly on a whole number at a step.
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
    """From the mean of `cdf` at the root, and far above it."""
    if not np.isfinite(reached).all():
        raise ValueError("`cdf` is NaN or infinite at some draws, where it should reach `q`.")
    if not ((q - 1e-6 <= reached) & (reached <= 1 + 1e-6) & ~(later < reached - 1e-6)).all():
        raise ValueError(
            "`cdf(y, draw)` must rise with y from 0 to 1, but its mean does not reach `q` and stay "
            "above. Pass the distribution function, and not its log or the density."
        )
