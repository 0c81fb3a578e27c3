"""A stream's sums, whose size does not depend on the number of draws."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cvjax._inputs.layout import Layout

# The folds are those of a batch estimate. Sixteen slots in each are enough to see autocorrelation.
FOLDS, SLOTS = 16, 256
# The largest int32, which stands for "no bad row yet".
NO_ROW = 2**31 - 1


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
    """Weighted sums of the columns (1, controls, integrands). Only `count` is for reading.

    Attributes:
        count: The number of draws so far.
    """

    count: Int[Array, ""]
    _first_bad: Int[Array, ""]
    _divergences: Int[Array, ""]
    # Weights are relative to exp(level), which is -inf until a draw has weight.
    _level: Float[Array, ""]
    _origin: Float[Array, " d"]
    _value_origin: Float[Array, " k"]
    _position: Sum
    _products: Sum
    _slots: Sum
    # The totals of runs that were merged in, and the products of each run's totals.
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

    counts = jnp.int32(0), jnp.int32(NO_ROW), jnp.int32(0)
    origins = zeros() - jnp.inf, zeros(dimension), zeros(output.size)
    sums = map(Sum.of, (zeros(dimension), zeros(FOLDS, width, width), zeros(SLOTS, width)))
    runs = jnp.int32(0), zeros(width), zeros(width, width)
    return StreamState(*[*counts, *origins, *sums, *runs, draw, output])


def slot_of(step: Int[Array, "..."]) -> Int[Array, "..."]:
    """Of the draws from n to 2 n, for n a power of two, each slot in turn takes n / SLOTS.

    So neighbouring slots hold neighbouring draws, and no sum ever has to move.
    """
    doublings = jnp.maximum(31 - jax.lax.clz(step // SLOTS), 0)
    return (step >> doublings) % SLOTS


def absorb(state: StreamState, columns: Float[Array, "n q"], weights: Array) -> StreamState:
    slots = slot_of(state.count + jnp.arange(len(columns), dtype=jnp.int32))
    folds, weighted = slots // (SLOTS // FOLDS), columns * weights[:, None]
    if len(columns) == 1:
        products = state._products.plus(weighted.T * columns, folds[0])
        sums = state._slots.plus(weighted[0], slots[0])
    else:

        def of_fold(fold: Array) -> Array:
            return jnp.matmul(weighted.T * (folds == fold), columns, precision="highest")

        products = state._products.plus(jax.lax.map(of_fold, jnp.arange(FOLDS)))
        sums = state._slots.plus(jax.ops.segment_sum(weighted, slots, SLOTS))
    return state._replace(count=state.count + len(columns), _products=products, _slots=sums)


def at_level(state: StreamState, level: Array) -> StreamState:
    factor = jnp.where(state._level > -jnp.inf, jnp.exp(state._level - level), 0)
    names = "_position", "_products", "_slots", "_closed"
    scaled = jax.tree.map(lambda x: x * factor, {name: getattr(state, name) for name in names})
    return state._replace(**scaled, _between=state._between * factor**2, _level=level)


def closed(state: StreamState) -> StreamState:
    """Count what came since the last merge as one run, to be compared with the others."""
    total = state._slots.value.sum(0)
    run = total - state._closed
    run = run * (run[0] > 1e-5 * total[0])
    between = state._between + jnp.outer(run, run)
    return state._replace(_runs=state._runs + (run[0] > 0), _closed=total, _between=between)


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
    """The same sums around other origins. `translation` is that of the polynomial controls."""
    width, terms, k = len(state._closed), len(translation), len(value_origin)
    matrix = jnp.eye(width, dtype=origin.dtype).at[1 : 1 + terms, 1 : 1 + terms].set(translation)
    matrix = matrix.at[width - k :, 0].set(state._value_origin - value_origin)
    weight = state._slots.value[:, 0].sum()
    position = Sum.of(state._position.value + weight * (state._origin - origin))
    changes = {"_origin": origin, "_value_origin": value_origin, "_position": position}
    return transformed(state, matrix)._replace(**changes)


def after(state: StreamState, runs: Array) -> StreamState:
    """Move a short run's sums to the folds that follow those of so many others like it.

    Left where they are, many short runs would all share the first fold, and no fit could leave it
    out.
    """
    per_fold = SLOTS // FOLDS
    shift = jnp.where(state.count < SLOTS, runs * -(-state.count // per_fold), 0)
    products = jax.tree.map(lambda x: jnp.roll(x, shift, 0), state._products)
    slots = jax.tree.map(lambda x: jnp.roll(x, per_fold * shift, 0), state._slots)
    return state._replace(_products=products, _slots=slots)


def added(first: StreamState, second: StreamState) -> StreamState:
    """Both must be closed, at one level and around the same origins."""
    sums = {
        name: getattr(first, name).plus(getattr(second, name).value)
        for name in ("_position", "_products", "_slots")
    }
    names = "count", "_divergences", "_runs", "_closed", "_between"
    plain = {name: getattr(first, name) + getattr(second, name) for name in names}
    bad = jnp.minimum(first._first_bad, second._first_bad)
    return first._replace(**sums, **plain, _first_bad=bad)
