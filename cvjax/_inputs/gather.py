"""Check the shapes of what the user passed, and turn functions into arrays."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._bases.given import PerDraw
from cvjax._inputs.digits import far_origin, is_narrowed, subtract
from cvjax._inputs.evaluate import evaluate
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._runtime.alarms import PrecisionWarning, warn

_CHAINS_HINT = "If `draws` is shaped (chain, draw, ...), pass `chains=True`."


class Draws(eqx.Module):
    """The draws as arrays, with the shape of their leading axes and of one draw."""

    tree: PyTree
    axes: tuple[int, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    @property
    def count(self) -> int:
        return math.prod(self.axes)


class Inputs(eqx.Module):
    """Arrays that agree in shape, and whose entries are yet to be checked.

    `draws` and `values` have had their origins subtracted, where they have one.
    """

    draws: Draws
    origin: PyTree | None
    values: PyTree
    value_origin: PyTree | None
    scores: PyTree | None
    logdensities: Array | None
    log_weights: Array | None
    extras: tuple[PyTree, ...]
    extra_names: tuple[str, ...] = eqx.field(static=True)
    values_name: str = eqx.field(static=True)
    scored: tuple[int, ...] = eqx.field(static=True)
    targets: int = eqx.field(static=True, default=1)

    @property
    def output(self) -> Layout:
        return Layout.of(self.values, len(self.draws.axes))


def read_draws(draws: PyTree, chains: bool, name: str = "draws") -> Draws:
    if not isinstance(chains, bool | np.bool_):
        raise TypeError(f"`chains` must be True or False, not {chains!r}.")
    tree, leading = as_arrays(draws, name), 1 + int(chains)
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if min(map(len, shapes)) < leading:
        wanted = "(chain, draw, ...), as `chains=True`" if chains else "(draw, ...)"
        raise ValueError(f"`{name}` must be shaped {wanted}, but has the shapes {shapes}.")
    if len({shape[:leading] for shape in shapes}) > 1:
        raise ValueError(f"The leaves of `{name}` differ in length: their shapes are {shapes}.")
    result = Draws(tree, shapes[0][:leading], Layout.of(tree, leading))
    if result.count == 0 or result.layout.size == 0:
        raise ValueError(f"`{name}` is empty: there are no draws, or they have no coordinates.")
    if not chains and _looks_like_chains(shapes):
        raise ValueError(
            f"`{name}` has the shapes {shapes}, which would be only {result.count} draws. "
            f"{_CHAINS_HINT} If not, add a leading axis of length 1 and pass it too."
        )
    if result.count < 2:
        raise ValueError(f"`{name}` holds one draw, and an error bar needs more.")
    return result


def _looks_like_chains(shapes: list[tuple[int, ...]]) -> bool:
    if min(map(len, shapes)) < 2 or len({shape[:2] for shape in shapes}) > 1:
        return False
    first, second = shapes[0][:2]
    has_event_axis = max(map(len, shapes)) > 2
    return second >= 5 * first and (first < 10 or (has_event_axis and second >= 100))


def gather(
    f: Any,
    draws: Draws,
    logdensity: Callable[[PyTree], Array] | None,
    score: Any,
    log_weights: Any,
    scored: tuple[int, ...],
    extras: tuple[PerDraw, ...] = (),
    values_name: str = "f",
) -> Inputs:
    """Evaluate the integrands, the scores at the `scored` coordinates, and the extras."""
    leading = len(draws.axes)
    if logdensity is not None and score is not None:
        raise ValueError("Pass either `logdensity` or `score`, not both.")
    if logdensity is not None:
        # The density alone carries the derivative of the expectation.
        draws, log_weights = jax.tree.map(_constant, (draws, log_weights))
    needs_scores = bool(scored) or any(takes_score(extra.source) for extra in extras)
    logdensities, scores = read_scores(draws, logdensity, score, needs_scores)
    values = per_draw(f, values_name, draws)
    if Layout.of(values, leading).size == 0:
        raise ValueError(f"`{values_name}` has no entries.")
    evaluated = tuple(per_draw(extra.source, extra.name, draws, scores) for extra in extras)

    origin, value_origin = far_origin(draws.tree, leading), far_origin(values, leading)
    functions = [f, logdensity, score, *(extra.source for extra in extras)]
    if origin is not None and any(map(callable, functions)):
        warn(
            "`draws` lie so far from zero, for their spread, that functions of them lose digits "
            "in float32. Turn on `jax_enable_x64`, centre the model, or pass `f` and `score` as "
            "float64 arrays.",
            PrecisionWarning,
        )
    return Inputs(
        Draws(subtract(draws.tree, origin), draws.axes, draws.layout),
        origin,
        subtract(values, value_origin),
        value_origin,
        scores if scored else None,
        logdensities,
        read_log_weights(log_weights, draws),
        evaluated,
        tuple(extra.name for extra in extras),
        values_name,
        scored,
    )


def gather_scores(
    draws: PyTree, logdensity: Any, score: Any, chains: bool, log_weights: Any
) -> Inputs:
    """The inputs of a question about the draws and scores alone."""
    require_same_columns(draws, score)
    arrays = read_draws(draws, chains)
    scored = tuple(range(arrays.layout.size))
    return gather(np.zeros(arrays.axes, bool), arrays, logdensity, score, log_weights, scored)


def per_draw(source: Any, name: str, draws: Draws, scores: PyTree | None = None) -> PyTree:
    """Arrays with the leading axes of the draws, from such arrays or from a function."""
    leading = len(draws.axes)
    if callable(source):
        arguments = (
            (draws.tree, scores) if scores is not None and takes_score(source) else (draws.tree,)
        )
        return as_arrays(evaluate(source, name, leading, *arguments), name)
    arrays = as_arrays(source, name)
    for leaf in jax.tree.leaves(arrays):
        if leaf.shape[:leading] != draws.axes:
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, but `draws` has the leading shape {draws.axes}: "
                "their lengths differ."
            )
    return arrays


def takes_score(source: Any) -> bool:
    """Whether `source` is a function that requires a second positional argument."""
    if hasattr(source, "_needs_score"):
        return source._needs_score
    try:
        parameters = inspect.signature(source).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def read_scores(
    draws: Draws, logdensity: Any, score: Any, needed: bool, name: str = "logdensity"
) -> tuple[Array | None, PyTree | None]:
    """The log-densities, if there is such a function, and the scores, if they are needed."""
    if logdensity is None:
        if not needed:
            return None, None
        if score is None:
            raise ValueError("This method needs gradients: pass either `logdensity` or `score`.")
        scores = per_draw(score, "score", draws)
        found = Layout.of(scores, len(draws.axes))
        if found != draws.layout:
            raise ValueError(
                "`score` must have the tree structure and shapes of `draws`: one draw is "
                f"{draws.layout}, and one score is {found}."
            )
        return None, scores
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
            hint = f" {_CHAINS_HINT}" * (len(draws.axes) == 1)
            raise ValueError(f"`{name}` must return a scalar, not the shape {shape}.{hint}")
        return jnp.asarray(value) * 1.0

    function = jax.value_and_grad(scalar) if needed else lambda draw: (scalar(draw), None)
    return evaluate(function, name, len(draws.axes), draws.tree)


def read_log_weights(log_weights: Any, draws: Draws) -> Any:
    if log_weights is None:
        return None
    array = as_arrays(log_weights, "log_weights")
    if getattr(array, "shape", None) != draws.axes:
        raise ValueError(
            f"`log_weights` must have the shape {draws.axes}, one number for each draw, not "
            f"{jax.tree.map(np.shape, array)}. {_CHAINS_HINT * (len(draws.axes) == 1)}"
        )
    if is_narrowed(array) and np.isfinite(array).any():
        return array - array[np.isfinite(array)].max()
    return array


def require_same_columns(draws: Any, score: Any) -> None:
    """Data frames are read by position, so the same labels in another order are a mistake."""
    ours, theirs = (list(getattr(table, "columns", ())) for table in (draws, score))
    if ours != theirs and set(ours) == set(theirs):
        raise ValueError(f"`score` has the columns {theirs}, but `draws` has the order {ours}.")


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
