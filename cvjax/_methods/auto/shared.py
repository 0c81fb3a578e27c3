"""Members that all integrands share. Each is linear in the responses that it is fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._data.folds import Folds, batch_sums, means_without, sweep, thin
from cvjax._data.sample import Sample


class Fits(NamedTuple):
    """For each of m members and r responses, what its control sums to. See `LeftOut`.

    `means` is over each training set and, last, over all draws for the fit to all.
    """

    held_out: Float[Array, "m folds batches r"]
    means: Float[Array, "m fits r"]


class Study(eqx.Module):
    """All the draws, whose one extra column is their fold; the folds' weights; and the folds."""

    sample: Sample
    shares: Float[Array, " folds"]
    folds: Folds = eqx.field(static=True)

    def few(self, most: int) -> tuple[Sample, Folds]:
        """At most about `most` rows, in folds that line up with those of all the draws."""
        count = self.folds.count
        rows = self.sample.size if self.sample.size <= most else max(most // count, 1) * count
        return thin(self.sample, rows), Folds(rows, count)

    def membership(self, rows: Sample) -> Float[Array, "n fits"]:
        """1 where a fit leaves the row out."""
        return (rows.extras[0] == jnp.arange(self.folds.count + 1)).astype(rows.weights.dtype)

    def sums(
        self, columns: Callable[[Sample], Float[Array, "n c"]], known: Float[Array, "few c"]
    ) -> Float[Array, "folds batches c"]:
        """The batch sums of `columns`, which are `known` at a few rows, or perhaps at all."""
        if len(known) == self.sample.size:
            return batch_sums(known, self.sample, self.folds)
        width = known.shape[1] + self.sample.dimension
        return sweep(lambda rows: (None, columns(rows).T), self.sample, self.folds, width)[1]

    def means(self, sums: Float[Array, "folds batches c"]) -> Float[Array, "fits c"]:
        totals = sums.sum(1)
        return jnp.concatenate([means_without(totals, self.shares), totals.sum(0)[None]])


def joined(parts: list[Fits]) -> Fits:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
