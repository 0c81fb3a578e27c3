"""A stream's sums, whose size does not depend on the number of draws."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._data.folds import Folds
from cvjax._inputs.layout import Layout

# A stream has as many folds as an estimate from stored draws. A slot holds the sums of a batch of
# draws, and 16 slots in each fold are enough to see autocorrelation.
FOLDS, SLOTS = 16, 256
# The largest int32, which stands for "no bad row yet".
NO_ROW = 2**31 - 1
# Special values of `_chains`: there has been no step since the start or the last merge, or the
# steps had different numbers of chains.
NO_CHAINS, MIXED = 0, -1


class Sum(eqx.Module):
    """A running total. In float32 it keeps what rounding drops (Kahan), or it would stall."""

    high: Array
    low: Array | None

    @classmethod
    def of(cls, array: Array) -> "Sum":
        return cls(array, None if array.dtype == jnp.float64 else jnp.zeros_like(array))

    @property
    def value(self) -> Array:
        return self.high if self.low is None else self.high + self.low

    def plus(self, term: Array, index: Any = ...) -> "Sum":
        if self.low is None:
            return Sum(self.high.at[index].add(term), None)
        before, term = self.high[index], term + self.low[index]
        after = before + term
        # The barrier finishes the reads, so that the writes can happen in place.
        after, lost = jax.lax.optimization_barrier((after, term - (after - before)))
        return Sum(self.high.at[index].set(after), self.low.at[index].set(lost))


class StreamState(eqx.Module):
    """A stream's running sums, of the controls and the integrands. Only `count` is public.

    Attributes:
        count: The number of draws so far, of all chains. It stops at 2^31 - 1.
    """

    count: Int[Array, ""]
    _steps: Int[Array, ""]
    _chains: Int[Array, ""]
    _first_bad: Int[Array, ""]
    _divergences: Int[Array, ""]
    # Weights are relative to exp(level), which is -inf until a draw has weight.
    _level: Float[Array, ""]
    _origin: Float[Array, " d"]
    _value_origin: Float[Array, " k"]
    _position: Sum
    _products: Sum
    _slots: Sum
    # The number of runs merged in, the sum of their totals, and the sum of those totals' outer
    # products.
    _runs: Int[Array, ""]
    _closed: Float[Array, " q"]
    _between: Float[Array, "q q"]
    _draw: Layout = eqx.field(static=True)
    _output: Layout = eqx.field(static=True)

    def _replace(self, **changes: Any) -> "StreamState":
        return dataclasses.replace(self, **changes)


def empty(draw: Layout, output: Layout, dimension: int, controls: int, dtype: Any) -> StreamState:
    width = 1 + controls + output.size

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, dtype)

    counts = map(jnp.int32, (0, 0, NO_CHAINS, NO_ROW, 0))
    origins = zeros() - jnp.inf, zeros(dimension), zeros(output.size)
    sums = map(Sum.of, (zeros(dimension), zeros(FOLDS, width, width), zeros(SLOTS, width)))
    runs = jnp.int32(0), zeros(width), zeros(width, width)
    return StreamState(*[*counts, *origins, *sums, *runs, draw, output])


def slot_of(step: Int[Array, "..."], slots: int) -> Int[Array, "..."]:
    """The slot that each step is added to.

    Of the steps from n to 2 n, for n a power of two, each slot in turn takes n / slots. So
    neighbouring slots hold neighbouring draws, and no sum ever has to move.
    """
    doublings = jnp.maximum(31 - jax.lax.clz(step // slots), 0)
    return (step >> doublings) % slots


def absorb(
    state: StreamState, columns: Float[Array, "n q"], weights: Float[Array, " n"], chains: int
) -> StreamState:
    """Add draws to the sums. The rows of `columns` are consecutive steps, chain after chain.

    Each chain has a stretch of the slots to itself, or shares one slot with a few others. So the
    draws of one chain are never in slots that the error bar takes for independent.
    """
    length, stretches = len(columns) // chains, min(1 << (chains - 1).bit_length(), SLOTS)
    firsts = np.arange(chains, dtype=np.int32) * stretches // chains * (SLOTS // stretches)
    steps = state._steps + jnp.arange(length, dtype=jnp.int32)
    slots = (slot_of(steps, SLOTS // stretches) + firsts[:, None]).ravel()
    folds, weighted = slots // (SLOTS // FOLDS), columns * weights[:, None]
    if len(columns) == 1:
        products = state._products.plus(weighted.T * columns, folds[0])
        sums = state._slots.plus(weighted[0], slots[0])
    else:
        products = state._products.plus(_products_by_fold(weighted, columns, folds, chains))
        sums = state._slots.plus(jax.ops.segment_sum(weighted, slots, SLOTS))
    same = (state._chains == NO_CHAINS) | (state._chains == chains)
    return state._replace(
        count=_counted(state.count, len(columns)),
        _steps=state._steps + length,
        _chains=jnp.where(same, jnp.int32(chains), MIXED),
        _products=products,
        _slots=sums,
    )


def _products_by_fold(
    weighted: Float[Array, "n q"], columns: Float[Array, "n q"], folds: Array, chains: int
) -> Float[Array, "folds q q"]:
    if chains < FOLDS:
        return jax.lax.map(lambda b: (weighted.T * (folds == b)) @ columns, jnp.arange(FOLDS))
    # Each fold is whole chains, so its rows are known beforehand.
    index, real = Folds(chains, FOLDS).index()
    left, right = (x.reshape(chains, -1, x.shape[1])[index] for x in (weighted, columns))
    return jnp.einsum("bctp,bctq->bpq", left * real[..., None, None], right)


def _counted(count: Array, more: Array | int) -> Array:
    """`count + more`, capped at the largest int32, which thousands of chains can reach."""
    return jnp.minimum(count, NO_ROW - more) + more


def at_level(state: StreamState, level: Array) -> StreamState:
    factor = jnp.where(state._level > -jnp.inf, jnp.exp(state._level - level), 0)
    names = "_position", "_products", "_slots", "_closed"
    scaled = jax.tree.map(lambda x: x * factor, {name: getattr(state, name) for name in names})
    return state._replace(**scaled, _between=state._between * factor**2, _level=level)


def closed(state: StreamState) -> StreamState:
    """Record each chain's totals as a run, so that the error bar can compare the runs.

    Draws added after a merge share their slots with other runs, and so count as a single run.
    """
    slots, total = state._slots.value, state._slots.value.sum(0)
    # A chain's stretch is SLOTS over the next power of two, as in `absorb`.
    doublings = 32 - jax.lax.clz(jnp.where(state._runs > 0, 1, state._chains).clip(1) - 1)
    places = jnp.arange(SLOTS, dtype=jnp.int32) // (SLOTS >> doublings).clip(1)
    runs = jax.ops.segment_sum(slots, places, SLOTS).at[0].add(-state._closed)
    runs = runs * (runs[:, :1] > 1e-5 * state._closed[0])
    return state._replace(
        _runs=state._runs + (runs[:, 0] > 0).sum(dtype=jnp.int32),
        _closed=total,
        _between=state._between + runs.T @ runs,
    )


def transformed(state: StreamState, matrix: Float[Array, "q q"]) -> StreamState:
    """The sums of `matrix @ columns`."""
    return state._replace(
        _products=Sum.of(matrix @ state._products.value @ matrix.T),
        _slots=Sum.of(state._slots.value @ matrix.T),
        _closed=matrix @ state._closed,
        _between=matrix @ state._between @ matrix.T,
    )


def moved(
    state: StreamState, translation: Array, origin: Array, value_origin: Array
) -> StreamState:
    """The same sums around other origins. `translation` shifts the polynomial controls."""
    width, terms, k = len(state._closed), len(translation), len(value_origin)
    matrix = jnp.eye(width, dtype=origin.dtype).at[1 : 1 + terms, 1 : 1 + terms].set(translation)
    matrix = matrix.at[width - k :, 0].set(state._value_origin - value_origin)
    weight = state._slots.value[:, 0].sum()
    position = Sum.of(state._position.value + weight * (state._origin - origin))
    changes = {"_origin": origin, "_value_origin": value_origin, "_position": position}
    return transformed(state, matrix)._replace(**changes)


def after(state: StreamState, runs: Array) -> StreamState:
    """Move a short run's sums past the folds that `runs` earlier runs of its length would fill.

    Otherwise many short runs would all share the first fold, and no fit could leave that fold out.
    """
    per_fold = SLOTS // FOLDS
    shift = jnp.where(state.count < SLOTS, runs * -(-state.count // per_fold), 0)
    products = jax.tree.map(lambda x: jnp.roll(x, shift, 0), state._products)
    slots = jax.tree.map(lambda x: jnp.roll(x, per_fold * shift, 0), state._slots)
    return state._replace(_products=products, _slots=slots)


def added(first: StreamState, second: StreamState) -> StreamState:
    """The sum of two states, which must be `closed`, and have the same level and origins."""
    sums = {
        name: getattr(first, name).plus(getattr(second, name).value)
        for name in ("_position", "_products", "_slots")
    }
    names = "_steps", "_divergences", "_runs", "_closed", "_between"
    plain = {name: getattr(first, name) + getattr(second, name) for name in names}
    return first._replace(
        **sums,
        **plain,
        count=_counted(first.count, second.count),
        _chains=jnp.minimum(first._chains, second._chains),
        _first_bad=jnp.minimum(first._first_bad, second._first_bad),
    )
