"""Standard errors of weighted means of correlated draws. docs/error-bars.md has the method."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jaxtyping import Array, Float

from cvjax._data.folds import Folds, batch_sums, means_without, sweep
from cvjax._data.sample import Sample
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.public import public


@public("cvjax")
class Mean(eqx.Module):
    """An estimate for each integrand, its variance, and that variance's degrees of freedom."""

    value: Float[Array, " k"]
    variance: Float[Array, " k"]
    dof: Float[Array, " k"]


class Batches(eqx.Module):
    """Weighted sums over consecutive batches of draws, which are all that an error bar needs.

    Attributes:
        used: The batches that hold any rows, counted across folds.
        chain: The chain of each of those.
    """

    sums: Float[Array, "folds batches k"]
    weights: Float[Array, "folds batches 1"]
    used: tuple[int, ...] = eqx.field(static=True)
    chain: tuple[int, ...] = eqx.field(static=True)

    def minus(self, sums: Float[Array, "folds batches k"]) -> "Batches":
        return self.of(self.sums - sums)

    def of(self, sums: Float[Array, "folds batches c"]) -> "Batches":
        """The same batches of other columns."""
        return Batches(sums, self.weights, self.used, self.chain)

    @property
    def mean(self) -> Float[Array, " k"]:
        return self.sums.sum((0, 1)) / self.weights.sum()

    @property
    def centred(self) -> Float[Array, "folds batches k"]:
        return self.sums - self.weights * self.mean

    def average(self) -> Mean:
        """The mean, with a variance that allows for autocorrelation and for chains that differ."""
        terms = jax.lax.stop_gradient(self.centred).reshape(-1, self.sums.shape[-1])
        terms = terms if len(self.used) == len(terms) else terms[np.array(self.used)]
        variance, dof, share = _variance_of_sum(terms)
        mean, chains = Mean(self.mean, variance, dof), np.unique(self.chain)
        if len(chains) == 1:
            return mean
        totals = (chains[:, None] == jnp.array(self.chain)).astype(terms.dtype) @ terms
        # A long window has already absorbed part of a difference between chains.
        return allow_for_spread(mean, (totals**2).sum(0), len(chains), share > 0.05)


def batches_of(
    sample: Sample,
    folds: Folds,
    columns: Callable[[Sample], list[Float[Array, "_ n"]]] | None = None,
) -> Batches:
    """The batches of `columns(rows)`, or else of the sample's values."""

    def with_ones(rows: Sample) -> tuple[None, list[Array]]:
        parts = [rows.values.T] if columns is None else columns(rows)
        return None, [jnp.ones_like(rows.weights)[None], *parts]

    if folds.batches_per_fold == folds.length:
        sums = batch_sums(jnp.concatenate(with_ones(sample)[1]).T, sample, folds)
    else:
        _, sums = sweep(with_ones, sample, folds, sample.dimension + sample.integrands)
    used = np.flatnonzero(np.diff(folds.batch_starts))
    chain = folds.batch_starts[used] * sample.chains // sample.size
    return Batches(sums[..., 1:], sums[..., :1], tuple(used.tolist()), tuple(chain.tolist()))


def out_of_fold_mean(values: Batches, held_out: Array, training_means: Array) -> Mean:
    """The mean of the values less controls fitted to the other folds. See `LeftOut`.

    The residuals miss the variance that comes from folds sharing their fits. With a fixed control,
    a jackknife over folds would equal the variance between the folds' means. Its excess over that
    is the missing part, and is much less noisy than either.
    """
    residuals = values.minus(held_out)
    mean = residuals.average()
    share = values.weights.sum(1)
    jackknife = means_without(values.sums.sum(1), share[:, 0]) - training_means
    shifts = (1 - share) * (
        jackknife - safe_divide(((1 - share) * jackknife).sum(0), (1 - share).sum())
    )
    excess = (shifts**2 - residuals.centred.sum(1) ** 2).sum(0)
    extra = safe_divide(jnp.maximum(excess, 0), 1 - (share**2).sum())
    return Mean(mean.value, mean.variance + jax.lax.stop_gradient(extra), mean.dof)


def allow_for_disagreement(mean: Mean, values: Batches, disagreement: Array) -> Mean:
    """Widen a blend's error bar by how far its members disagree.

    Residuals cannot show what lies in tails that no draw reached. That is more when a few of them
    dominate, which lowers the degrees of freedom, and when the control removes nearly everything.
    """
    gain = jnp.maximum(safe_divide((values.centred**2).sum((0, 1)), mean.variance), 1)
    extra = jnp.minimum(disagreement / (2 * mean.dof**0.5), (gain**0.25 - 1) * mean.variance)
    # The blend was chosen for its small residuals, and the smaller they are, the less they tell.
    dof = jnp.maximum(mean.dof / (3 + jnp.log(gain)), jnp.minimum(mean.dof, 1.3))
    extra, dof = jax.lax.stop_gradient((extra, dof))
    return Mean(mean.value, mean.variance + extra, dof)


def _variance_of_sum(terms: Float[Array, "batches k"]) -> tuple[Array, Array, Array]:
    """The variance of a sum of centred terms, by Geyer's (1992) initial monotone sequence.

    Also its degrees of freedom, and the share of the series that its window of lags covers.
    """
    total = len(terms)
    padded = jnp.pad(terms, ((0, total + 2), (0, 0)))
    neighbours = padded[:-1] + padded[1:]

    # The sequence usually ends within a few lags. An FFT can also hang: see `_numerics/lapack.py`.
    def descend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        lag, least, pairs, count = state
        pair = (terms * jax.lax.dynamic_slice_in_dim(neighbours, lag, total)).sum(0)
        least = jnp.clip(pair, 0, least)
        return lag + 2, least, pairs + least, count + (least > 0)

    zero, squares = jnp.zeros_like(terms[0]), (terms**2).sum(0)
    _, _, pairs, count = jax.lax.while_loop(
        lambda state: (state[1] > 0).any(), descend, (jnp.array(0), zero + jnp.inf, zero, zero)
    )
    # An antithetic chain beats independent draws, but noise must not claim too much of that.
    variance = jnp.maximum(2 * pairs - squares, squares / max(1, math.log10(total)))

    # Centring removes the share of the variance that the window of lags covers.
    window = 4 * count - 1
    share = jnp.clip(window / total, 1 / total, 0.5)
    # A few large terms make the variance itself uncertain (Satterthwaite).
    excess_kurtosis = (safe_divide(terms**2, squares) ** 2).sum(0) - 3 / total
    dof = 1 / (share / (1 - share) + jnp.maximum(excess_kurtosis, 0) / 2)
    return variance / (1 - share), jnp.maximum(dof, 1), share


def allow_for_spread(
    mean: Mean, squares: Array, chains: Array | int, suspect: Array | bool = False
) -> Mean:
    """Use the spread between chains if it is larger, and `suspect` or beyond chance (1 in 100).

    `squares` sums the square of each chain's centred total.
    """
    freedom = jnp.maximum(jnp.asarray(chains - 1, squares.dtype), 1)
    between = jax.lax.stop_gradient(squares) * (freedom + 1) / freedom
    spread = 2 / (9 * freedom)
    chance = (1 - spread + 2.33 * jnp.sqrt(spread)) ** 3
    apart = (between > jnp.where(suspect, 1, chance) * mean.variance) & (chains > 1)
    dof = jnp.where(apart, jnp.minimum(mean.dof, freedom), mean.dof)
    return Mean(mean.value, jnp.where(apart, between, mean.variance), dof)


@jax.jit
def student_quantile(level: Array | float, dof: Array) -> Array:
    """The t for which a Student variable lies in [-t, t] with probability `level`."""
    # Beyond this the quantile is the normal one to 0.1%, and float32 loses the tail.
    dof = jnp.minimum(jax.lax.stop_gradient(dof), 1000)

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        outside = betainc(dof / 2, 0.5, dof / (dof + jnp.exp(2 * middle)))
        short = outside > 1 - level
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    bounds = jnp.full_like(dof, -20), jnp.full_like(dof, 30)
    return jnp.exp(jax.lax.fori_loop(0, 40, halve, bounds)[1])
