"""The scores at the draws, and the probe of the log-density that gave them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._checks.flaws import Flaws
from cvjax._checks.probe import MOST_DRAWS, probe
from cvjax._inputs.draws import CHAINS_HINT, Draws, per_draw
from cvjax._inputs.evaluate import Function
from cvjax._inputs.layout import Layout
from cvjax._runtime.arrays import is_traced
from cvjax._runtime.sharding import explicit_mesh, is_on_cpu


class Scores(NamedTuple):
    """The log-densities, the scores and the function that gave both. Each may be None."""

    logs: Array | None = None
    scores: PyTree | None = None
    function: Function | None = None


def read_scores(
    draws: Draws, logdensity: Any, score: Any, needed: bool, name: str = "logdensity"
) -> Scores:
    if logdensity is None:
        if not needed:
            return Scores()
        if score is None:
            raise ValueError("This method needs gradients: pass either `logdensity` or `score`.")
        scores = per_draw(score, "score", draws)
        found = Layout.of(scores, len(draws.axes))
        if found != draws.layout:
            raise ValueError(
                "`score` must have the tree structure and shapes of `draws`: one draw is "
                f"{draws.layout}, and one score is {found}."
            )
        return Scores(None, scores)
    if not callable(logdensity):
        raise TypeError(f"`{name}` must be a function of one draw. Stored gradients go in `score`.")
    floating = all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(draws.tree))
    if needed and not floating:
        raise TypeError(
            f"`draws` holds integers or booleans, so `{name}` has no gradient. Convert them to "
            "floats if the target is continuous, and use `cvjax.Controls` if it is discrete."
        )

    def scalar(draw: PyTree) -> Array:
        value = logdensity(draw)
        shape = jax.tree.map(jnp.shape, value)
        if shape != ():
            hint = f" {CHAINS_HINT}" * (len(draws.axes) == 1)
            raise ValueError(f"`{name}` must return a scalar, not the shape {shape}.{hint}")
        return jnp.asarray(value) * 1.0

    function = (
        functools.partial(value_and_gradient, scalar)
        if needed
        else lambda draw: (scalar(draw), None)
    )
    traced = Function(function, name, len(draws.axes), draws.tree)
    return Scores(*traced.at(draws.tree), function=traced)


def value_and_gradient(function: Callable[[PyTree], Array], draw: PyTree) -> tuple[Array, PyTree]:
    try:
        return jax.value_and_grad(function)(draw)
    except ValueError as error:
        # A `while_loop` has derivatives in forward mode alone.
        if "Reverse-mode" not in str(error):
            raise
        return function(draw), jax.jacfwd(function)(draw)


def probe_model(
    draws: Draws,
    found: Scores,
    log_weights: Any,
    coordinates: tuple[int, ...],
    whole: bool = True,
    periods: tuple[float, ...] = (),
) -> Flaws | None:
    """Probe the log-density that gave the scores. Return None if it cannot be probed.

    `whole` is False if the function is only one factor of the density of the draws.
    """
    function, arrays = found.function, (draws.tree, *found[:2])
    if (
        not function
        or found.scores is None
        or not coordinates
        or not is_readable((arrays, log_weights))
    ):
        return None
    rows = spread_rows(draws, log_weights, MOST_DRAWS)
    points, logs, scores = (rows_on_host(tree, draws, rows) for tree in arrays)
    # Bad entries get their own message later.
    if len(rows) < 2 or not (np.isfinite(points).all() and np.isfinite(logs).all()):
        return None

    def model(points: np.ndarray, _: np.ndarray) -> tuple[Any, Any]:
        logs, scores = function.batched(draws.layout.unflatten(points))
        return logs.astype(float), draws.layout.flatten(scores, len(points), float)

    weights = np.zeros(1) if log_weights is None else np.asarray(log_weights).ravel()[rows]
    names, fair = lambda: draws.layout.names("x"), whole and not np.ptp(weights)
    return probe(model, points, logs[:, 0], scores, coordinates, names, draws.count, fair, periods)


def is_readable(tree: PyTree) -> bool:
    """Whether the arrays' entries can be read here: they are not traced, nor on another host."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return not is_traced(tree) and all(x.is_fully_addressable for x in arrays)


def spread_rows(draws: Draws, log_weights: Any, most: int) -> np.ndarray:
    """Evenly spaced flat rows, among those whose weight is not next to nothing."""
    rows = np.arange(draws.count)
    if log_weights is not None:
        logs = np.asarray(log_weights).ravel()
        rows = rows[logs > logs.max() - 20]
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def rows_on_host(tree: PyTree, draws: Draws, rows: np.ndarray) -> Any:
    def take(x: Any) -> np.ndarray:
        x = (
            x
            if isinstance(x, jax.Array) and not is_on_cpu(x) and not explicit_mesh(x)
            else np.asarray(x)
        )
        return np.asarray(x[np.unravel_index(rows, draws.axes)])

    taken = jax.tree.map(take, tree)
    return Layout.of(taken, 1).flatten(taken, len(rows), np.result_type(*jax.tree.leaves(taken)))
