"""The draws as the default method sees them: standardised, and laid out fold by fold.

There is one fit without each fold and a last one with all. An error bar needs only sums over
batches of draws, so past a few thousand draws the fits see evenly spaced ones, and the rest are
only summed.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._data.folds import Folds, by_rows, sweep, thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening, standardise
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.compile import compiled

# The most draws of each batch that a fit sees: 8,192 in all, or eight for each of 1,000 controls.
_DEPTH = 8


class Rows(NamedTuple):
    """Draws of one fold along the last axis: z, the score of z, and any values given for each."""

    position: Float[Array, "*folds d m"]
    score: Float[Array, "*folds d m"]
    given: Float[Array, "*folds c m"] | None = None


class Features(eqx.Module):
    """Controls with mean zero. Any parameter that was fitted to the draws has a value for each fit.

    A draw is only ever given the parameters that were fitted without its fold. With any others,
    the control would not have mean zero at that draw.

    Attributes:
        rough: Whether they are never the ones that make a fit exact. Then float32 serves as well
            as float64, in half the time. With few draws there is little time to save, and removing
            the echo takes the digits.
        affine: The places of own controls whose fields are affine, and were fitted to the draws.
            They are never joined with a member. It has such fields already, so all that it would
            leave of them is how they differ between folds, which betrays the left-out draws.
    """

    rough: ClassVar[bool] = False
    affine: ClassVar[tuple[int, ...]] = ()

    @abc.abstractmethod
    def __call__(self, rows: Rows, fit: Int[Array, ""]) -> Float[Array, "... m"]: ...


class Columns(NamedTuple):
    """Functions of a draw: their values where the fits look, and their table. See `tabulate`."""

    values: Float[Array, "folds *columns m"]
    table: Float[Array, "fits *columns entries"]


class Study(eqx.Module):
    """Within a fold, row i belongs to batch i % batches. Padding has weight zero.

    Attributes:
        index: The row of the sample at each place, or None if there are too many to hold.
        sample: In that case, all the draws, with their folds as the one extra column.
    """

    whitening: Whitening
    rows: Rows
    weights: Float[Array, "folds m"]
    batch_weights: Float[Array, "folds batches"]
    index: Int[Array, "folds m"] | None
    sample: Sample | None

    @property
    def moves(self) -> Float[Array, " d"]:
        """1 for each coordinate, or 0 if it never moves: the derivative of z along itself."""
        return (self.whitening.spread > 0).astype(self.weights.dtype)

    @property
    def has_few_draws(self) -> bool:
        """Whether each batch is one draw."""
        return self.weights.shape == self.batch_weights.shape

    def mean(self, values: Float[Array, "folds c m"]) -> Float[Array, " c"]:
        return (values @ self.weights[..., None]).sum(0)[:, 0]

    def gather(self, given: Float[Array, "n c"]) -> Float[Array, "folds c m"]:
        """Values for each draw, at the rows that the fits see."""
        if self.sample is None:
            return given[self.index].mT
        few = thin(self.sample._replace(extras=(given,)), self.weights.size)
        return _by_fold(few.extras[0], self.batch_weights.shape).mT

    def tabulate(self, sums: Float[Array, "folds *columns batches"]) -> Array:
        """For each fit, the sums over the batches that it left out, then its mean over the rest."""
        count = len(sums)
        others = 1 - jnp.eye(count + 1, count, dtype=sums.dtype)
        shares = safe_divide(others, others @ self.batch_weights.sum(1, keepdims=True))
        means = jnp.tensordot(shares, sums.sum(-1), 1)
        return jnp.concatenate([jnp.concatenate([sums, 0 * sums[:1]]), means[..., None]], -1)

    def batch_sums(self, values: Float[Array, "folds *columns m"]) -> Array:
        """Weighted sums over the rows that the fits see."""
        weighted = values * jnp.expand_dims(self.weights, range(1, values.ndim - 1))
        parts = jnp.split(weighted, values.shape[-1] // self.batch_weights.shape[1], -1)
        return sum(parts[1:], parts[0])


@compiled
def arrange(sample: Sample, folds: Folds) -> Study:
    shape = folds.count, folds.batches_per_fold
    depth = -(-folds.length // folds.batches_per_fold)
    whitening = standardise(sample.shifted, sample.weights)
    if depth <= _DEPTH:
        starts = folds.batch_starts[:, None]
        wanted = starts[:-1] + np.arange(depth)
        index = _by_fold(jnp.minimum(wanted, sample.size - 1).ravel(), shape)
        weights = sample.weights[index] * _by_fold(jnp.ravel(wanted < starts[1:]), shape)
        rows = _standard(whitening, sample.shifted[index], sample.scores[index])
        return Study(
            whitening, rows, weights, weights.reshape(shape[0], depth, -1).sum(1), index, None
        )
    few = thin(sample, _DEPTH * shape[0] * shape[1])
    draws, scores, weights = (_by_fold(x, shape) for x in (few.shifted, few.scores, few.weights))
    sums = folds.batch_sums(jnp.ones_like(sample.weights)[:, None], sample)[..., 0]
    labels = folds.labels()[:, None].astype(weights.dtype)
    bare = bare_sample(sample.shifted, sample.scores)._replace(
        weights=sample.weights, extras=(labels,)
    )
    return Study(whitening, _standard(whitening, draws, scores), weights, sums, None, bare)


@compiled
def evaluate(study: Study, features: Features, given: Float[Array, "n c"] | None = None) -> Columns:
    """The features at the rows that the fits see, and their table over all the draws."""
    if features.rough and not study.has_few_draws:
        features, given = jax.tree.map(_narrowed, (features, given))
        # The draws of a long run keep their digits until they are standardised.
        wide = study.whitening, study.sample
        study = dataclasses.replace(
            jax.tree.map(_narrowed, study), whitening=wide[0], sample=wide[1]
        )
    rows = study.rows if given is None else study.rows._replace(given=study.gather(given))
    count = len(study.weights)
    # Without the barrier, XLA computes the features again for their sums.
    values = jax.lax.optimization_barrier(jax.vmap(features)(rows, jnp.arange(count)))
    if study.sample is None:
        return Columns(values, study.tabulate(study.batch_sums(values)))

    def at(block: Sample) -> tuple[None, Array]:
        rows = _standard(study.whitening, block.shifted, block.scores)
        rows = rows if given is None else rows._replace(given=block.extras[1].T)
        rows = jax.tree.map(lambda x: x.astype(values.dtype), rows)
        return None, features(rows, block.extras[0][0, 0].astype(int)).reshape(-1, block.size)

    extras = study.sample.extras + (() if given is None else (given,))
    sample, width = study.sample._replace(extras=extras), values[0, ..., 0].size
    sums = sweep(at, sample, Folds(sample.size, count), width + sample.dimension)[1].astype(
        values.dtype
    )
    return Columns(values, study.tabulate(sums.mT.reshape(*values.shape[:-1], -1)))


class Given(Features):
    """The values that were given for each draw, `targets` of them for each quantity."""

    targets: int = eqx.field(static=True)

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "k targets m"]:
        assert rows.given is not None
        return rows.given.reshape(-1, self.targets, rows.given.shape[1])


class FeatureControl(eqx.Module):
    """A combination of features for each integrand, as a function of new draws.

    Features are either shared, shaped (q, m), or each quantity's own, shaped (k, q, m).
    """

    whitening: Whitening
    features: Features
    coefficients: Float[Array, "k targets q"]

    def __call__(self, sample: Sample) -> Float[Array, "n integrands"]:
        def at(block: Sample) -> Array:
            rows = _standard(self.whitening, block.shifted, block.scores)
            return (
                (self.coefficients @ self.features(rows, jnp.array(-1))).reshape(-1, block.size).T
            )

        return by_rows(at, sample, self.coefficients.size)


def bare_sample(draws: Float[Array, "n d"], scores: Float[Array, "n d"]) -> Sample:
    """A sample with no integrands, for the bases that take one."""
    nothing = draws[:, :0]
    weights, origin = jnp.ones_like(draws[:, 0]), jnp.zeros_like(draws[0])
    return Sample(draws, scores, nothing, weights, (), origin, nothing[0], nothing[0])


def _standard(whitening: Whitening, draws: Array, scores: Array) -> Rows:
    return Rows(whitening.position(draws).mT, whitening.score(scores).mT)


def _by_fold(rows: Array, shape: tuple[int, ...]) -> Array:
    """From rows in sampling order, the same number for each batch, to the layout of a `Study`."""
    batched = rows.reshape(*shape, -1, *rows.shape[1:])
    return batched.swapaxes(1, 2).reshape(shape[0], -1, *rows.shape[1:])


def _narrowed(array: Any) -> Any:
    return array.astype(jnp.float32) if eqx.is_inexact_array(array) else array
