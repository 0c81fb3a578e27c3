"""Check the shapes of what the user passed, and turn functions into arrays."""

import dataclasses
import functools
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
from cvjax._data.folds import nominal_size
from cvjax._inputs.chains import chain_lengths, padding_weights, stack_chains
from cvjax._inputs.digits import far_origin, is_narrowed, subtract, widened
from cvjax._inputs.evaluate import evaluate
from cvjax._inputs.layout import Layout, as_arrays, has_chain_dimension
from cvjax._inputs.padding import padded_rows, take_rows
from cvjax._runtime.alarms import PrecisionWarning, warn

_CHAINS_HINT = "If `draws` is shaped (chain, draw, ...), pass `chains=True`."


class Draws(eqx.Module):
    """The draws as arrays, with the shape of their leading axes and of one draw.

    Attributes:
        lengths: Those of the chains, if they came as a list.
    """

    tree: PyTree
    axes: tuple[int, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    lengths: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def count(self) -> int:
        return math.prod(self.axes)


class Inputs(eqx.Module):
    """Arrays that agree in shape, and whose entries are yet to be checked.

    `draws` and `values` have had their origins subtracted, where they have one.

    Attributes:
        scored: The coordinates whose scores the method reads.
        tested: Those whose scores are tested, which are all if a function of the user's reads them.
        padding: If the draws were padded: the draw at each row, how many chains there were, and
            about how many draws.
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
    tested: tuple[int, ...] = eqx.field(static=True)
    diverging: Any = None
    targets: int = eqx.field(static=True, default=1)
    padding: tuple[Any, int, int] | None = None

    def padded(self) -> "Inputs":
        axes, index = self.draws.axes, padded_rows(self.draws.count)
        names = "values", "scores", "logdensities", "log_weights", "extras", "diverging"
        per_draw = self.draws.tree, {name: getattr(self, name) for name in names}
        tree, changes = take_rows(per_draw, len(axes), index)
        padding = (
            jax.device_put(index.astype(np.int32)),
            math.prod(axes[:-1]),
            nominal_size(self.draws.count),
        )
        draws = Draws(tree, index.shape, self.draws.layout)
        return dataclasses.replace(self, draws=draws, padding=padding, **changes)

    @property
    def controls(self) -> tuple[int, ...]:
        """The places of the extras that must have mean zero."""
        return tuple(place for place, name in enumerate(self.extra_names) if name == "controls")

    @property
    def output(self) -> Layout:
        return Layout.of(self.values, len(self.draws.axes))


def read_draws(draws: PyTree, chains: bool, name: str = "draws") -> Draws:
    if not isinstance(chains, bool | np.bool_):
        raise TypeError(f"`chains` must be True or False, not {chains!r}.")
    chains = bool(chains) or has_chain_dimension(draws)
    lengths = chain_lengths(draws, name) if chains else None
    tree = as_arrays(stack_chains(draws, lengths, name) if lengths else draws, name)
    leading = 1 + int(chains)
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if min(map(len, shapes)) < leading:
        wanted = "(chain, draw, ...), as `chains=True`" if chains else "(draw, ...)"
        raise ValueError(f"`{name}` must be shaped {wanted}, but has the shapes {shapes}.")
    if len({shape[:leading] for shape in shapes}) > 1:
        hint = " If they are chains, pass a list of them and `chains=True`."
        raise ValueError(
            f"The leaves of `{name}` differ in length: their shapes are {shapes}.{hint}"
        )
    result = Draws(tree, shapes[0][:leading], Layout.of(tree, leading), lengths)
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
    diverging: Any = None,
) -> Inputs:
    """Evaluate the integrands, the scores at the `scored` coordinates, and the extras."""
    leading = len(draws.axes)
    if logdensity is not None and score is not None:
        raise ValueError("Pass either `logdensity` or `score`, not both.")
    if logdensity is not None:
        # The density alone carries the derivative of the expectation.
        draws, log_weights = jax.tree.map(_constant, (draws, log_weights))
    draws = dataclasses.replace(draws, tree=widened(draws.tree, "draws"))
    needs_scores = reads_scores(scored, extras)
    logdensities, scores = read_scores(draws, logdensity, score, needs_scores)
    scores = widened(scores, "score")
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
        scores,
        logdensities,
        read_log_weights(log_weights, draws),
        evaluated,
        tuple(extra.name for extra in extras),
        values_name,
        scored,
        tuple(range(draws.layout.size)) if reads_scores((), extras) else scored,
        _read_diverging(diverging, draws),
    )


def reads_scores(scored: tuple[int, ...], extras: tuple[PerDraw, ...]) -> bool:
    return bool(scored) or any(takes_score(extra.source) for extra in extras)


def _read_diverging(diverging: Any, draws: Draws) -> Any:
    if diverging is None:
        return None
    array = per_draw(diverging, "diverging", draws)
    if getattr(array, "shape", None) != draws.axes:
        raise ValueError(f"`diverging` must have the shape {draws.axes}, one flag for each draw.")
    return array


def gather_scores(
    draws: PyTree,
    logdensity: Any,
    score: Any,
    chains: bool,
    log_weights: Any,
    diverging: Any = None,
) -> Inputs:
    """The inputs of a question about the draws and scores alone."""
    require_same_columns(draws, score)
    arrays = read_draws(draws, chains)
    scored = tuple(range(arrays.layout.size))
    nothing = np.zeros(arrays.axes, bool)
    return gather(nothing, arrays, logdensity, score, log_weights, scored, diverging=diverging)


def per_draw(source: Any, name: str, draws: Draws, scores: PyTree | None = None) -> PyTree:
    """Arrays with the leading axes of the draws, from such arrays or from a function."""
    leading = len(draws.axes)
    if callable(source):
        arguments = (
            (draws.tree, scores) if scores is not None and takes_score(source) else (draws.tree,)
        )
        return as_arrays(evaluate(source, name, leading, *arguments), name)
    arrays = as_arrays(stack_chains(source, draws.lengths, name) if draws.lengths else source, name)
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

    function = (
        functools.partial(value_and_gradient, scalar)
        if needed
        else lambda draw: (scalar(draw), None)
    )
    return evaluate(function, name, len(draws.axes), draws.tree)


def value_and_gradient(function: Callable[[PyTree], Array], draw: PyTree) -> tuple[Array, PyTree]:
    try:
        return jax.value_and_grad(function)(draw)
    except ValueError as error:
        # A `while_loop` has derivatives in forward mode alone.
        if "Reverse-mode" not in str(error):
            raise
        return function(draw), jax.jacfwd(function)(draw)


def read_log_weights(log_weights: Any, draws: Draws) -> Any:
    padding = padding_weights(draws.lengths) if draws.lengths else None
    if log_weights is None:
        return padding
    if draws.lengths:
        log_weights = stack_chains(log_weights, draws.lengths, "log_weights")
    array = as_arrays(log_weights, "log_weights")
    if getattr(array, "shape", None) != draws.axes:
        raise ValueError(
            f"`log_weights` must have the shape {draws.axes}, one number for each draw, not "
            f"{jax.tree.map(np.shape, array)}. {_CHAINS_HINT * (len(draws.axes) == 1)}"
        )
    array = array if padding is None else array + padding
    if is_narrowed(array) and np.isfinite(array).any():
        return array - array[np.isfinite(array)].max()
    return array


def require_same_columns(draws: Any, score: Any) -> None:
    """Data frames are read by position, so the same labels in another order are a mistake."""
    ours, theirs = (list(getattr(table, "columns", ())) for table in (draws, score))
    if ours != theirs and set(ours) == set(theirs):
        raise ValueError(f"`score` has the columns {theirs}, but `draws` has the order {ours}.")
    if has_chain_dimension(draws) and has_chain_dimension(score):
        for name, index in draws.indexes.items():
            if name in score.indexes and not index.equals(score.indexes[name]):
                raise ValueError(
                    f"`score` has other `{name}` labels than `draws`, or another order."
                )


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
