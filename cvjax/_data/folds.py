"""Contiguous blocks of rows, and loops over them in bounded memory."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from cvjax._data.sample import Sample, rows_of
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import CACHED, in_parallel, namespace, stacked_in_parallel

# Error bars need only the sums of this many batches, however many draws there are.
_MOST_BATCHES = 1024
# Sixteen folds divide evenly among 2, 4, 8 or 16 chains or devices.
DEFAULT_FOLDS = 16


@dataclasses.dataclass(frozen=True)
class Folds:
    """A split of `rows` draws into `count` contiguous folds, each cut into equally many batches.

    Folds are contiguous because random ones would put a draw's neighbour, or its repeat, among the
    draws that its control is fitted to.
    """

    rows: int
    count: int

    @property
    def length(self) -> int:
        """The number of rows in the longest fold."""
        return -(-self.rows // self.count)

    @property
    def batches_per_fold(self) -> int:
        return min(self.length, max(1, _MOST_BATCHES // self.count))

    @property
    def batch_starts(self) -> np.ndarray:
        """The first row of each batch, and then `rows`. With few rows, some batches are empty."""
        batches = self.count * self.batches_per_fold
        return -(-np.arange(batches + 1) * self.rows // batches)

    @property
    def starts(self) -> np.ndarray:
        return self.batch_starts[:: self.batches_per_fold]

    def labels(self) -> Int[Array, " n"]:
        """The fold of each row."""
        return fold_of_rows(self, jnp)

    def batch_sums(
        self, columns: Float[Array, "n c"], sample: Sample
    ) -> Float[Array, "folds batches c"]:
        """The sum of `columns` over each batch, under the weights of `sample`."""
        return batch_sums(columns, sample, self)

    def index(self) -> tuple[np.ndarray, np.ndarray]:
        """The row numbers of each fold, padded to one length, and a mask of the real ones."""
        rows = self.starts[:-1, None] + np.arange(self.length)
        return np.minimum(rows, self.rows - 1), rows < self.starts[1:, None]


def fold_of_rows(folds: Folds, xp: Any) -> Int[Array, " n"]:
    return xp.searchsorted(xp.asarray(folds.starts[1:]), xp.arange(folds.rows), "right")


def default_folds(sample: Sample, count: int = DEFAULT_FOLDS) -> Folds:
    return Folds(sample.size, min(count, sample.size))


def sweep(
    function: Callable[..., tuple[PyTree, PyTree[Float[Array, "_ r"]]]],
    sample: Sample,
    folds: Folds,
    width: int,
    **per_row: PyTree,
) -> tuple[PyTree, Float[Array, "folds batches c"]]:
    """Run `function(rows, **per_row)` over the sample and those arrays, a few rows at a time.

    `function` returns a sum over its rows, to which rows of weight zero must add nothing, and
    columns with an entry for each row. `sweep` returns the sums totalled for each fold, and the
    columns' weighted sums for each batch. `width` is about how many numbers `function` holds for
    each row. Return columns in parts: XLA does not vectorise a loop that ends by joining them.
    """
    on_host = namespace(sample) is np
    # Threads take turns between NumPy's calls, and only long calls let two work at once.
    most_rows = max(CACHED * (4 if on_host else 1) // max(width, 1), min(2 * width, 1024))
    if on_host:
        return _sweep_on_host(function, sample, per_row, folds, most_rows, sample.size * width)
    return _sweep_on_device(function, sample, per_row, folds, most_rows)


def _sweep_on_host(
    function: Any, sample: Sample, per_row: PyTree, folds: Folds, most_rows: int, work: int
) -> tuple[Any, Any]:
    starts, (arrays, structure) = folds.batch_starts, jax.tree.flatten((rows_of(sample), per_row))

    def fold(place: int) -> tuple[PyTree, Any]:
        own = starts[place * folds.batches_per_fold :][: folds.batches_per_fold + 1]
        steps = -(-(own[-1] - own[0]) // most_rows)
        edges = own[0] + np.arange(steps + 1) * (own[-1] - own[0]) // max(steps, 1)
        totals, sums = None, 0
        for start, stop in itertools.pairwise(edges):
            fields, others = structure.unflatten([x[start:stop] for x in arrays])
            rows = sample._replace(**fields)
            total, columns = function(rows, **others)
            totals = total if totals is None else jax.tree.map(np.add, totals, total)
            parts = jax.tree.leaves(columns) or [np.zeros((0, stop - start), rows.weights.dtype)]
            bounds = np.clip(own, start, stop) - start
            sums = sums + np.concatenate([_between(x, rows.weights, bounds) for x in parts]).T
        return totals, sums

    return stacked_in_parallel(fold, folds.count, work)


def _between(rows: Any, weights: Any, bounds: np.ndarray) -> Any:
    """Weighted sums along the last axis from each bound to the next, which may be the same."""
    filled, equal = bounds[1:] > bounds[:-1], known_to_be_equal(weights)
    sums = np.zeros((len(rows), len(filled)), np.result_type(rows, weights))
    terms = rows if equal else rows * weights
    sums[:, filled] = np.add.reduceat(terms, bounds[:-1][filled], 1, sums.dtype)
    return sums * weights[0] if equal else sums


def known_to_be_equal(weights: Any) -> bool:
    """Whether the weights are all equal. JAX arrays are not inspected, and give False."""
    return namespace(weights) is np and (weights == weights[0]).all()


def _sweep_on_device(
    function: Any, sample: Sample, per_row: PyTree, folds: Folds, most_rows: int
) -> Any:
    shards = math.gcd(folds.count, _shards(sample.size))
    per_fold, starts = folds.batches_per_fold, folds.batch_starts
    size = int(np.diff(starts).max())
    # A step takes several short batches, or one piece of a long one.
    pieces = -(-size // most_rows)
    size = -(-size // pieces)
    together = max(m for m in range(1, per_fold + 1) if per_fold % m == 0 and m * size <= most_rows)
    shard_batches = (len(starts) - 1) // shards
    firsts = starts[:shard_batches, None] + size * np.arange(pieces)
    ends = np.broadcast_to(starts[1 : shard_batches + 1, None], firsts.shape)
    bounds = np.stack([firsts, ends], -1).reshape(folds.count // shards, -1, together, 2)

    def shard(arrays: PyTree) -> tuple[PyTree, Array]:
        def visit(bound: Array) -> tuple[PyTree, Array]:
            wanted = bound[:, :1] + jnp.arange(size)
            fields, others = jax.tree.map(lambda x: x.at[wanted.ravel()].get(mode="clip"), arrays)
            weights = fields["weights"].reshape(wanted.shape) * (wanted < bound[:, 1:])
            rows = sample._replace(**fields | {"weights": weights.ravel()})
            total, columns = function(rows, **others)
            parts = jax.tree.leaves(columns) or [weights.reshape(1, -1)[:0]]
            sums = [(x.reshape(len(x), *wanted.shape) * weights).sum(2) for x in parts]
            return total, jnp.concatenate(sums).T

        visit = jax.checkpoint(visit, prevent_cse=False)

        def fold(bounds: Array) -> tuple[PyTree, Array]:
            if len(bounds) == 1:
                return visit(bounds[0])

            def add(so_far: PyTree, bound: Array) -> tuple[PyTree, Array]:
                total, sums = visit(bound)
                return jax.tree.map(jnp.add, so_far, total), sums

            shapes, _ = jax.eval_shape(visit, bounds[0])
            return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), bounds)

        return jax.lax.map(fold, bounds)

    totals, sums = _over_shards(shard, (rows_of(sample), per_row), shards)
    return totals, sums.reshape(folds.count, per_fold, pieces, sums.shape[-1]).sum(2)


def batch_sums(
    columns: Float[Array, "n c"], sample: Sample, folds: Folds
) -> Float[Array, "folds batches c"]:
    """The weighted sum of `columns` over each batch."""
    if namespace(columns, sample) is np:
        sums = _between(columns.T, sample.weights, folds.batch_starts)
        return sums.T.reshape(folds.count, folds.batches_per_fold, len(sums))
    if folds.batches_per_fold == folds.length:
        starts = folds.batch_starts
        rows = (columns * sample.weights[:, None])[np.minimum(starts[:-1], folds.rows - 1)]
        sums = rows * (np.diff(starts) > 0)[:, None]
        return sums.reshape(folds.count, folds.length, rows.shape[1])
    return sweep(lambda _, block: (None, block.T), sample, folds, columns.shape[1], block=columns)[
        1
    ]


def fold_weights(sample: Sample, folds: Folds) -> Float[Array, " folds"]:
    ones = namespace(sample).ones_like(sample.weights)[:, None]
    return batch_sums(ones, sample, folds).sum((1, 2))


def means_without(sums: Float[Array, "folds c"], weights: Float[Array, " folds"]) -> Array:
    """From each fold's weighted sums and weight, the means over all the other folds."""
    return sums_without(sums)[:-1] * safe_divide(1, sums_without(weights)[:-1, None])


def sums_without(terms: Float[Array, "folds ..."]) -> Float[Array, "fits ..."]:
    """The sum without each fold, then the total. Subtracting from the total would lose digits."""
    xp, count = namespace(terms), len(terms)
    if count <= 4 * DEFAULT_FOLDS:
        return xp.tensordot(1 - np.eye(count + 1, count, dtype=terms.dtype), terms, 1)
    zero = xp.zeros_like(terms[:1])
    before, after = xp.cumsum(terms, 0), xp.cumsum(terms[:0:-1], 0)[::-1]
    return xp.concatenate([zero, before]) + xp.concatenate([after, zero, zero])


def in_blocks(function: Callable[[PyTree], PyTree], arrays: PyTree, most_rows: int) -> PyTree:
    """`function(arrays)`, for a function that treats each row alone, a block at a time."""
    rows = len(jax.tree.leaves(arrays)[0])
    if rows <= most_rows:
        return function(arrays)
    if namespace(arrays) is np:
        blocks = in_parallel(
            lambda start: function(jax.tree.map(lambda x: x[start : start + most_rows], arrays)),
            range(0, rows, most_rows),
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    shards = _shards(rows)
    length = rows // shards
    steps = -(-length // max(most_rows, 1))
    size = -(-length // steps)

    def shard(arrays: PyTree) -> PyTree:
        def visit(step: Array) -> PyTree:
            wanted = step * size + jnp.arange(size)
            return function(jax.tree.map(lambda x: x.at[wanted].get(mode="clip"), arrays))

        outputs = jax.lax.map(jax.checkpoint(visit, prevent_cse=False), jnp.arange(steps))
        return jax.tree.map(lambda x: x.reshape(steps * size, *x.shape[2:])[:length], outputs)

    return _over_shards(shard, arrays, shards)


def by_rows(function: Callable[[Sample], PyTree], sample: Sample, width: int) -> PyTree:
    """`in_blocks` for a sample. `width` is about how many numbers `function` holds for a row."""
    most_rows = max(8 * CACHED // max(width, 1), 64)
    return in_blocks(lambda rows: function(sample._replace(**rows)), rows_of(sample), most_rows)


def thin(sample: Sample, count: int) -> Sample:
    """`count` evenly spaced rows, as one chain. Each device reads only the rows that it holds."""
    return thin_with(sample, None, count)[0]


def thin_with(sample: Sample, per_row: PyTree, count: int) -> tuple[Sample, PyTree]:
    """`thin`, and the same rows of other arrays."""
    if count >= sample.size:
        return sample, per_row

    def shard(part: tuple[dict[str, PyTree], PyTree, Array]) -> PyTree:
        fields, others, fractions = part
        kept, weights = _pick_at(fields["weights"], fractions)
        fields, others = jax.tree.map(lambda x: x[kept], (fields, others))
        return fields | {"weights": weights}, others

    shards = 1 if namespace(sample) is np else math.gcd(count, _shards(sample.size))
    # One sequence runs through all the shards, so their number does not change the rows.
    fields, others = _over_shards(shard, (rows_of(sample), per_row, evenly_spread(count)), shards)
    return sample._replace(**fields, chains=1), others


def pick(weights: Float[Array, "*batch n"], count: int) -> tuple[Int[Array, "*batch m"], Array]:
    """Pick a row from each of `count` stretches. Also return each stretch's total weight.

    A row is picked in proportion to its weight, by a sequence that is evenly spread.
    """
    return _pick_at(weights, evenly_spread(min(count, weights.shape[-1])))


def _pick_at(weights: Array, fractions: Float[Array, " m"]) -> tuple[Any, Any]:
    xp, stretches = namespace(weights), Folds(weights.shape[-1], len(fractions))
    if weights.ndim == 1 and known_to_be_equal(weights):
        starts, lengths = stretches.starts[:-1], np.diff(stretches.starts)
        return starts + (fractions * lengths).astype(int), lengths.astype(weights.dtype) * weights[
            0
        ]
    index, real = stretches.index()
    sums = xp.cumsum(weights[..., index] * real, -1)
    places = xp.argmax(sums > fractions[:, None].astype(weights.dtype) * sums[..., -1:], -1)
    return index[:, 0] + places, sums[..., -1]


def evenly_spread(count: int) -> Any:
    """The fractional parts of the multiples of the golden ratio."""
    return (0.1 + np.arange(count) * (5**0.5 - 1) / 2) % 1


def _shards(rows: int) -> int:
    return math.gcd(rows, jax.device_count())


def _over_shards(function: Callable[[PyTree], PyTree], arrays: PyTree, shards: int) -> PyTree:
    """Apply `function` to equal parts of the rows side by side, and join the results.

    There is a part for each device, so a loop over sharded rows reads only the rows it holds.
    """
    if shards == 1:
        return function(arrays)
    parts = jax.tree.map(lambda x: x.reshape(shards, len(x) // shards, *x.shape[1:]), arrays)
    outputs = jax.vmap(function)(parts)
    return jax.tree.map(lambda x: x.reshape(shards * x.shape[1], *x.shape[2:]), outputs)
