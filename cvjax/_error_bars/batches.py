"""Standard errors of weighted means of correlated draws, from sums over batches of them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from cvjax._data.folds import Folds, batch_sums, means_without, sweep
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import CACHED, by_columns, namespace, record, while_loop
from cvjax._runtime.compile import compiled_on_device

# The 99% point of a standard normal.
_ONE_IN_100 = 2.33


class Mean(eqx.Module):
    """An estimate for each integrand, its variance, and that variance's degrees of freedom.

    Attributes:
        tail_k: The Pareto index of the tails of what was averaged, if it is known.
        residuals: The batch sums behind it, which carry the joint covariance. They are private.
    """

    value: Float[Array, " k"]
    variance: Float[Array, " k"]
    dof: Float[Array, " k"]
    tail_k: Float[Array, " k"] | None = None
    residuals: Any = eqx.field(default=None, repr=False)


@record
class Batches:
    """Weighted sums over consecutive batches of draws, which are all that an error bar needs.

    A batch with no weight counts for nothing.

    Attributes:
        draws: The number of draws that have weight.
        chain: The chain of each batch, counted across folds.
    """

    sums: Float[Array, "folds batches k"]
    weights: Float[Array, "folds batches 1"]
    draws: Int[Array, ""]
    chain: tuple[int, ...] = eqx.field(static=True)

    def minus(self, sums: Float[Array, "folds batches k"]) -> "Batches":
        return self.of(self.sums - sums)

    def of(self, sums: Float[Array, "folds batches c"]) -> "Batches":
        """The same batches of other columns."""
        return Batches(sums, self.weights, self.draws, self.chain)

    @property
    def mean(self) -> Float[Array, " k"]:
        return self.sums.sum((0, 1)) / self.weights.sum()

    @property
    def means_without_folds(self) -> Float[Array, "folds k"]:
        return means_without(self.sums.sum(1), self.weights.sum((1, 2)))

    @property
    def centred(self) -> Float[Array, "folds batches k"]:
        return self.sums - self.weights * self.mean

    @property
    def terms(self) -> Float[Array, "terms k"]:
        """The centred sums as one series."""
        return self.centred.reshape(self.weights.size, self.sums.shape[-1])

    @property
    def count(self) -> Float[Array, ""]:
        """The number of batches that have weight."""
        return (self.weights > 0).sum(dtype=self.sums.dtype)

    @property
    def dominance(self) -> Float[Array, " k"]:
        """The excess kurtosis: about 1 / m if m terms carry the variance, and 0 if Gaussian."""
        return _dominance(self.terms, self.count)

    def average(self) -> Mean:
        """The mean, with a variance that allows for autocorrelation and for chains that differ."""
        return by_columns(lambda sums: self.of(sums)._average(), self.sums)

    def _average(self) -> Mean:
        xp, terms, count = namespace(self), self.terms, self.count
        in_order = xp.argsort(self.weights.ravel() == 0, stable=True)
        variance, share = _variance_of_sum(terms[in_order], count)
        # Satterthwaite (1946): a long window, or a few large terms, make the variance uncertain.
        dof = xp.maximum(1 / (share / (1 - share) + _dominance(terms, count) / 2), 1)
        mean, chains = Mean(self.mean, variance, dof), np.unique(self.chain)
        if len(chains) == 1:
            return mean
        totals = (chains[:, None] == np.array(self.chain)).astype(variance.dtype) @ terms
        # A long window has already absorbed part of a difference between chains.
        return allow_for_spread(mean, (totals**2).sum(0), len(chains), share > 0.05)


def _dominance(terms: Float[Array, "terms k"], count: Array) -> Float[Array, " k"]:
    squares = terms**2
    shares = squares * safe_divide(1, squares.sum(0))
    return namespace(terms).maximum((shares**2).sum(0) - 3 / count, 0)


@compiled_on_device
def batches_of(
    sample: Sample,
    folds: Folds,
    columns: Callable[..., list[Float[Array, "_ n"]]] | None = None,
    **per_row: PyTree,
) -> Batches:
    """The batches of `columns(rows, **per_row)`, or else of the sample's values."""
    xp = namespace(sample)

    def with_ones(rows: Sample, **others: PyTree) -> tuple[None, list[Array]]:
        parts = [rows.values.T] if columns is None else columns(rows, **others)
        return None, [xp.ones_like(rows.weights)[None], *parts]

    width = sample.dimension + sample.integrands
    if columns is None and xp is np:
        sums = _sums_by_column(sample, folds)
    elif folds.batches_per_fold == folds.length or (xp is np and sample.size * width <= CACHED):
        sums = batch_sums(xp.concatenate(with_ones(sample, **per_row)[1]).T, sample, folds)
    else:
        _, sums = sweep(with_ones, sample, folds, width, **per_row)
    chain = np.minimum(folds.batch_starts[:-1], sample.size - 1) * sample.chains // sample.size
    draws = (sample.weights > 0).sum(dtype=np.int32)
    return Batches(sums[..., 1:], sums[..., :1], draws, tuple(chain.tolist()))


def _sums_by_column(sample: Sample, folds: Folds) -> Any:
    """Those of the weights and the values. NumPy is quicker along whole columns than by rows."""

    def of(raw: Any, centre: Any, scale: Any) -> Any:
        return batch_sums((raw - centre) / scale, sample, folds)

    values: Any = by_columns(of, sample.raw_values, sample.centre, sample.scale)
    return np.concatenate([of(np.ones_like(sample.weights)[:, None], 0, 1), values], -1)


def _variance_of_sum(terms: Float[Array, "terms k"], total: Array) -> tuple[Array, Array]:
    """The variance of a sum of `total` centred terms, and the share of them that its window covers.

    With g_t the sum of products at lag t, it is -g_0 + 2 sum_j (g_2j + g_2j+1), where each pair is
    cut to be positive and no larger than the last: Geyer's (1992) initial monotone sequence.
    """
    xp = namespace(terms)
    padded = xp.pad(terms, ((0, len(terms) + 2), (0, 0)))
    neighbours = padded[:-1] + padded[1:]

    # The sequence usually ends within a few lags. An FFT can also hang: see `_numerics/lapack.py`.
    def descend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        lag, least, pairs, count = state
        if xp is np:
            later = neighbours[lag : lag + len(terms)]
        else:
            later = jax.lax.dynamic_slice_in_dim(neighbours, lag, len(terms))
        pair = xp.einsum("tk,tk->k", terms, later)
        least = xp.clip(pair, 0, least)
        return lag + 2, least, pairs + least, count + (least > 0)

    zero, squares = xp.zeros_like(terms[0]), (terms**2).sum(0)
    _, _, pairs, count = while_loop(
        lambda state: (state[1] > 0).any(), descend, (xp.array(0), zero + xp.inf, zero, zero)
    )
    # An antithetic chain beats independent draws, but by no more than Vehtari et al. (2021) allow.
    variance = xp.maximum(2 * pairs - squares, squares / xp.maximum(1, xp.log10(total)))
    # Centring removes the share of the variance that the window of lags covers.
    share = xp.clip((4 * count - 1) / total, 1 / total, 0.5)
    return variance / (1 - share), share


def allow_for_spread(
    mean: Mean, squares: Array, chains: Array | int, suspect: Array | bool = False
) -> Mean:
    """Use the spread between chains if it is larger, and `suspect` or beyond chance (1 in 100).

    `squares` sums the square of each chain's centred total.
    """
    xp = namespace(mean, squares)
    freedom = xp.maximum(xp.asarray(chains - 1, squares.dtype), 1)
    between = squares * (freedom + 1) / freedom
    # The quantile of a chi-square over its degrees of freedom (Wilson and Hilferty, 1931).
    spread = 2 / (9 * freedom)
    chance = (1 - spread + _ONE_IN_100 * xp.sqrt(spread)) ** 3
    apart = (between > xp.where(suspect, 1, chance) * mean.variance) & (chains > 1)
    dof = xp.where(apart, xp.minimum(mean.dof, freedom), mean.dof)
    return Mean(mean.value, xp.where(apart, between, mean.variance), dof, mean.tail_k)
