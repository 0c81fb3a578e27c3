"""One pass over the sample for the plain means and for every check of the draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._checks import chains
from cvjax._checks.identity import IdentityTest, threshold, z_scores_of
from cvjax._data.folds import default_folds
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Batches, Mean, batches_of
from cvjax._error_bars.pareto import is_heavy, tail_index
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning, SteinWarning, TailWarning
from cvjax._runtime.compile import compiled

_FEW = (
    "The {draws:,} `draws` are worth only about {effective:.0f} independent ones, too few for a "
    "reliable error bar. Run the sampler for longer."
)
_DOMINATED = (
    "`log_weights` are dominated by a few draws: the effective sample size is {effective:.1f} of "
    "{draws:,}, so the error bar is unreliable. Use a wider proposal, or more draws."
)
_HEAVY_WEIGHTS = (
    "The weights in `log_weights` have a heavy tail (Pareto k = {index:.2f}), so their variance "
    "may be infinite and the error bar too small. Use a proposal with wider tails."
)
_NOT_ZERO = (
    "Entry {column} of `controls` does not have mean zero (z = {z:.0f}), so the estimate is "
    "probably wrong. Check how the controls are made, and any score that they use."
)


class Survey(NamedTuple):
    """`heavy` marks the integrands whose own tails are too heavy for an error bar."""

    plain: Mean
    heavy: Bool[Array, " k"]
    effective_draws: Float[Array, " k"]
    statistic: Float[Array, ""]
    threshold: float
    alarms: list[Alarm]
    z_scores: Float[Array, " tests"]


@compiled
def survey(sample: Sample, scored: tuple[int, ...], controls: tuple[int, ...] = ()) -> Survey:
    """Test the scores at the `scored` coordinates, and the extras whose places are `controls`."""
    test, k = IdentityTest(sample, scored, optional=bool(controls)), sample.integrands
    given = [jax.lax.stop_gradient(sample.extras[place]) for place in controls]
    given = [x * safe_divide(1, location_and_scale(x, sample.weights)[1]) for x in given]

    def columns(rows: Sample) -> list[Array]:
        moved, *given = (extra.T for extra in rows.extras)
        return [moved, rows.values.T**2, rows.values.T, *test.controls(rows), *given]

    extended = sample._replace(extras=(chains.moved(sample), *given))
    batches = batches_of(extended, default_folds(sample), columns)
    moves, squares, averaged = map(batches.of, jnp.split(batches.sums, [1, 1 + k], -1))
    means = averaged.average()
    plain = jax.tree.map(lambda array: array[:k], means)
    tested = jax.tree.map(lambda array: array[k:], jax.lax.stop_gradient(means))
    z_scores, given_scores = jnp.split(z_scores_of(tested), [3 * len(scored)])

    sample, moves, spread = jax.lax.stop_gradient((sample, moves, squares.mean))
    draws = batches.draws
    effective = jnp.where(plain.variance > 0, safe_divide(spread, plain.variance), draws)
    values = jax.lax.stop_gradient(averaged.of(averaged.sums[..., :k]))
    index, heavy, weight_alarms = _tails(sample, values, draws)
    blamed = jnp.array([alarm.raised for alarm in weight_alarms], bool).any()
    frozen = chains.frozen_chain(moves, draws, sample.chains, bool(scored))
    alarms = [
        *weight_alarms,
        frozen,
        too_few(draws, jnp.where(blamed | frozen.raised, jnp.inf, effective.min())),
        *chains.chains_apart(sample, draws),
        *chains.swapped_axes(sample),
        *_controls_not_zero(tested.value[len(z_scores) :], given_scores),
    ]
    statistic, plain = (
        jnp.abs(z_scores).max(initial=0),
        Mean(plain.value, plain.variance, plain.dof, index),
    )
    limit = threshold(len(z_scores))
    return Survey(plain, heavy & ~blamed, effective, statistic, limit, alarms, z_scores)


def too_few(draws: Array, effective: Array) -> Alarm:
    facts = {"draws": draws, "effective": effective}
    return Alarm(effective < _enough(draws), _FEW, SampleWarning, facts, "few_draws")


def _enough(draws: Array) -> Array:
    # A variance from 20 draws is good to a third. The estimate of a short run's worth is noisy, so
    # it must fall further to count.
    return jnp.clip(draws / 6, 11 - draws / 2, 20)


def _tails(sample: Sample, values: Batches, draws: Array) -> tuple[Array, Array, list[Alarm]]:
    """The tail index of each integrand, whether it is too heavy, and the alarms for the weights."""
    weights = [values.weights.reshape(-1, 1)] * sample.weighted
    index = tail_index(jnp.concatenate([values.terms, *weights], 1), values.count)
    heavy, k = is_heavy(index, values.count), sample.integrands
    if not sample.weighted:
        heavy = jax.lax.cond(
            heavy.any(), lambda: heavy & ~is_bounded(sample.raw_values), lambda: heavy
        )
        return index, heavy, []
    effective = 1 / (sample.weights @ sample.weights)
    dominated = effective < 1.5 * _enough(draws)
    # Weights of a few distinct sizes, as from a mask or from counts, have no tail either.
    unbounded = heavy[k] & ((sample.weights == sample.weights.max()).sum() < 5)
    facts = {"draws": draws, "effective": effective, "index": index[k]}
    alarms = [
        Alarm(dominated, _DOMINATED, SampleWarning, facts, "heavy_weights"),
        Alarm(unbounded, _HEAVY_WEIGHTS, TailWarning, facts, "heavy_weights"),
    ]
    return index[:k], heavy[:k], alarms


def is_bounded(values: Float[Array, "n k"]) -> Bool[Array, " k"]:
    """Whether what looks like a tail is at its end: that of an indicator, or of a probability.

    A probability lies in [0, 1], and a tail that covers a tenth of that has little further to go.
    """
    low, high = values.min(0), values.max(0)
    two_valued = ((values == low) | (values == high)).all(0)
    return two_valued | ((low >= 0) & (high <= 1) & (high - low > 0.1))


def _controls_not_zero(means: Array, z_scores: Array) -> list[Alarm]:
    """A skewed control can be several errors from zero by chance, so only a gross miss counts.

    That is one of twice the usual bound, and of a fifth of the control's spread.
    """
    if not len(means):
        return []
    z_scores = jnp.where(jnp.abs(means) > 0.2, jnp.abs(z_scores), 0)
    facts = {"column": jnp.argmax(z_scores), "z": z_scores.max()}
    raised = z_scores.max() > 2 * threshold(len(means))
    return [Alarm(raised, _NOT_ZERO, SteinWarning, facts, "controls_not_zero")]
