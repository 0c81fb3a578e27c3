"""Control variates for samplers that cannot keep their draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from cvjax._inputs.digits import working_dtype
from cvjax._inputs.draws import takes_score
from cvjax._inputs.layout import Layout, as_arrays, require_alike
from cvjax._methods.base import AbstractMethod
from cvjax._methods.polynomial import Polynomial
from cvjax._results.control_variate import ControlVariate
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import on_failure
from cvjax._runtime.alarms import Names, raise_or_warn
from cvjax._runtime.compile import compiled
from cvjax._runtime.limits import require_memory
from cvjax._runtime.traces import vmap
from cvjax._stream.columns import Columns
from cvjax._stream.result import summarise
from cvjax._stream.state import (
    FOLDS,
    NO_ROW,
    StreamState,
    absorb,
    added,
    after,
    at_level,
    closed,
    empty,
    moved,
)

# A log weight may exceed the state's `_level` by this much before the sums are rescaled.
_HEADROOM = 10


class Stream(eqx.Module):
    """Pure functions over a state of fixed size, as returned by `cvjax.stream`."""

    _f: Callable[[PyTree], PyTree]
    _columns: Columns

    def init(self, example_draw: PyTree) -> StreamState:
        """An empty state. The example gives only shapes and types.

        Returns:
            A `StreamState`.
        """
        draw = jax.tree.map(jnp.asarray, as_arrays(example_draw, "example_draw"))
        values = jax.eval_shape(lambda x: jax.tree.map(jnp.asarray, self._f(x)), draw)
        dimension = len(self._columns.coordinates(draw))
        given, output = (
            jax.eval_shape(lambda x: self._columns.given(x, x), draw).size,
            Layout.of(values, 0),
        )
        if self._columns.fit is None and given != output.size:
            raise ValueError(f"`f` has {output.size} entries, and the control variate {given}.")
        controls = self._columns.terms(dimension) + given
        what = f"A stream of {controls:,} controls and {output.size:,} integrands"
        require_memory(4 * FOLDS * (controls + output.size) ** 2, what, "Use a lower `order`.")
        return empty(Layout.of(draw, 0), output, dimension, controls, working_dtype(draw, values))

    def update(
        self,
        state: StreamState,
        draw: PyTree,
        score: PyTree = None,
        log_weight: ArrayLike | None = None,
        *,
        diverging: ArrayLike | None = None,
        chains: bool = False,
    ) -> StreamState:
        """Absorb one draw, or consecutive draws along a leading axis.

        A draw that is not finite makes `result` raise, unless its `log_weight` is `-inf`.
        `diverging` says whether the sampler diverged at each draw, so that `result` can warn.

        With `chains=True`, the leading axis is the chain, and `draw` holds one step of every chain.
        Several steps are shaped (chain, draw, ...). Every call must then have the same chains, in
        the same order.

        Returns:
            The new state.
        """
        draw = as_arrays(draw, "draw")
        allowed = (1, 2) if chains else (0, 1)
        leading = next((n for n in allowed if _has_layout(draw, n, state._draw)), None)
        if state.count.ndim or leading is None:
            first = "with a leading axis for the chain" if chains else "or be a batch of such"
            raise ValueError(
                f"`draw` must be shaped like the example, {state._draw}, {first}, not "
                f"{Layout.of(draw, 0)}. For a step of several chains, pass `chains=True`, and one "
                "draw of one chain as the example."
            )
        if score is not None:
            score = as_arrays(score, "score")
            require_alike(draw=draw, score=score)
        elif self._columns.order or takes_score(self._columns.function):
            raise ValueError("This stream needs the `score` at each draw.")
        axes = jax.tree.leaves(draw)[0].shape[:leading]
        if log_weight is not None and jnp.shape(log_weight) != axes:
            raise ValueError(f"`log_weight` must have the shape {axes}, one number for each draw.")
        if diverging is not None:
            if jnp.shape(diverging) != axes:
                raise ValueError(f"`diverging` must have the shape {axes}, one flag for each draw.")
            count = (jnp.asarray(diverging) != 0).sum(dtype=jnp.int32)
            state = state._replace(_divergences=state._divergences + count)
        rows = draw, score, None if log_weight is None else jnp.asarray(log_weight)
        draw, score, logs = jax.tree.map(
            lambda x: x.reshape(math.prod(axes), *x.shape[leading:]), rows
        )
        with jax.default_matmul_precision("highest"):
            return self._update(state, draw, score, logs, axes[0] if chains else 1)

    def merge(self, state: StreamState, *others: StreamState) -> StreamState:
        """Pool runs, in any order. A state may have leading axes, as from `jax.vmap`.

        Returns:
            One state that holds all their draws.
        """
        states = state, *others
        if len({(s._draw, s._output, s._closed.shape[-1]) for s in states}) > 1:
            raise ValueError("These states come from streams with different draws or methods.")
        flat = [
            jax.tree.map(lambda x, s=s: x.reshape(-1, *x.shape[s.count.ndim :]), s) for s in states
        ]
        return _merge(jax.tree.map(lambda *x: jnp.concatenate(x), *flat), self._columns)

    def result(self, state: StreamState, *, fallback: bool = True) -> Estimate:
        """The estimate so far, with its error bar. All draws fit the controls, as in `Combined`.

        If the controls fail the test that their means are zero, the error bar grows to reach the
        plain estimate. `fallback=False` turns that off, for draws that are known to be approximate,
        as from SGLD.

        Returns:
            An `Estimate`.
        """
        state = self.merge(state) if state.count.ndim else state
        result, alarms = summarise(state, self._columns, on_failure(fallback, keeps_value=True))
        raise_or_warn(alarms, Names(lambda _: state._output.names("f")))
        return result

    def wrap(self, algorithm: Any) -> Any:
        """A BlackJAX algorithm whose state also carries this stream's, as `state.stream`.

        It reuses the gradient that the sampler computed, so wrap NUTS, HMC, MALA or the like.

        Returns:
            An algorithm with `init` and `step`.
        """

        def init(position: PyTree, *arguments: Any, **options: Any) -> Streaming:
            sampler = algorithm.init(position, *arguments, **options)
            if not hasattr(sampler, "logdensity_grad"):
                raise TypeError("`algorithm` keeps no `logdensity_grad`. Call `update` yourself.")
            # BlackJAX's `mgrad_gaussian` keeps its Gaussian prior apart from its "log-density".
            if hasattr(sampler, "U_grad_x"):
                raise TypeError(
                    "`algorithm` keeps the gradient of the likelihood alone. Call `update` "
                    "yourself, with the prior's gradient added."
                )
            return Streaming(sampler, self.init(position))

        def step(rng_key: Any = None, state: Any = None, **options: Any) -> tuple[Streaming, Any]:
            key = options.pop("key") if rng_key is None else rng_key
            sampler, info = algorithm.step(key, state.sampler, **options)
            draw, diverging = (
                (sampler.position, sampler.logdensity_grad),
                getattr(info, "is_divergent", None),
            )
            stream = self.update(state.stream, *draw, diverging=diverging)
            return Streaming(sampler, stream), info

        return type(algorithm)(init, step)

    def _update(
        self, state: StreamState, draws: PyTree, scores: PyTree, logs: Any, chains: int
    ) -> StreamState:
        columns, dtype = self._columns, state._level.dtype
        count = len(jax.tree.leaves(draws)[0])
        values = state._output.flatten(vmap(self._f, draws), count, dtype)
        given = jax.vmap(columns.given)(draws, scores).astype(dtype)
        position = jax.vmap(columns.coordinates)(draws).astype(dtype)
        drift = jax.vmap(columns.coordinates)(scores) if columns.order else 0 * position
        weighted, logs = logs is not None, jnp.zeros(count, dtype) if logs is None else logs
        logs = logs.astype(dtype)

        # The first draw is the origin, so that sums of products lose no digits to a far mean.
        fresh, heaviest = state._level == -jnp.inf, jnp.argmax(logs)
        starts = fresh & (logs[heaviest] > -jnp.inf)
        origin = jnp.where(starts, position[heaviest], state._origin)
        value_origin = jnp.where(starts, values[heaviest], state._value_origin)
        polynomials = columns.polynomials(position - origin, drift.astype(dtype))
        table = jnp.concatenate(
            [jnp.ones((count, 1), dtype), polynomials, given, values - value_origin], 1
        )
        finite = jnp.isfinite(table).all(1) & jnp.isfinite(position).all(1) & jnp.isfinite(logs)
        steps = state._steps + jnp.arange(count, dtype=jnp.int32) % (count // chains)
        bad = jnp.where(finite | (logs == -jnp.inf), NO_ROW, steps).min()

        level = jnp.where(starts, logs[heaviest], state._level)
        state = state._replace(_origin=origin, _value_origin=value_origin, _level=level)
        if weighted:
            rises = logs[heaviest] > level + _HEADROOM
            state = jax.lax.cond(rises, at_level, lambda s, _: s, state, logs[heaviest])
        weights = jnp.where(finite, jnp.exp(logs - state._level), 0)
        table, shifted = (jnp.where(finite[:, None], x, 0) for x in (table, position - origin))
        return absorb(state, table, weights, chains)._replace(
            _first_bad=jnp.minimum(state._first_bad, bad),
            _position=state._position.plus((weights[:, None] * shifted).sum(0)),
        )


def _has_layout(draw: PyTree, leading: int, layout: Layout) -> bool:
    axes = {leaf.shape[:leading] for leaf in jax.tree.leaves(draw)}
    return [len(x) for x in axes] == [leading] and Layout.of(draw, leading) == layout


class Streaming(NamedTuple):
    """The state of a wrapped algorithm."""

    sampler: Any
    stream: StreamState

    @property
    def position(self) -> PyTree:
        return self.sampler.position


def stream(
    f: Callable[[PyTree], PyTree], method: AbstractMethod | ControlVariate | None = None
) -> Stream:
    """Estimate the expectation of `f` inside a sampler's loop, without keeping the draws.

    Args:
        f: A function of one draw.
        method: `Polynomial`, or `Controls` of a function, with least squares or a penalised fit;
            or a control variate from `cvjax.fit`, of any method. The default is `Polynomial(2)`.

    Returns:
        A `Stream`, whose `init`, `update` and `result` can run under `jax.jit`.

    Example:
        ```python
        stream = cvjax.stream(jnp.sin)
        state = stream.update(stream.init(draws[0]), draws, 3 - np.exp(draws))
        stream.result(state)
        ```
    """
    if not callable(f):
        raise TypeError("`f` must be a function of one draw.")
    return Stream(f, Columns(Polynomial(2) if method is None else method))


@compiled
def _merge(states: StreamState, columns: Columns) -> StreamState:
    heaviest = jnp.argmax(states._level)
    origin, value_origin = states._origin[heaviest], states._value_origin[heaviest]

    def add(total: StreamState, state: StreamState) -> tuple[StreamState, None]:
        state = at_level(after(closed(state), total._runs), total._level)
        translation = columns.translation(state._origin - origin)
        return added(total, moved(state, translation, origin, value_origin)), None

    start = jax.tree.map(lambda x: jnp.zeros_like(x[0]), states)._replace(
        _first_bad=jnp.int32(NO_ROW),
        _level=states._level[heaviest],
        _origin=origin,
        _value_origin=value_origin,
    )
    return jax.lax.scan(add, start, states)[0]
