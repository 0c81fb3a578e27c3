"""One pass over the sample for the plain means and for every check of the draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._checks.identity import IdentityTest, threshold, z_scores_of
from cvjax._data.folds import default_folds
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean, batches_of
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm, SampleWarning
from cvjax._runtime.compile import compiled

_FEW = (
    "The {draws:,} `draws` are worth only about {effective:.0f} independent ones, too few for a "
    "reliable error bar. Run the sampler for longer."
)
_DOMINATED = (
    "`log_weights` are dominated by a few draws: the effective sample size is {effective:.1f} of "
    "{draws:,}, so the error bar is unreliable. Use a wider proposal, or more draws."
)
_APART = (
    "Chain {chain} is far from the others in flat coordinate {column} (R-hat {rhat:.2f}). It may "
    "be stuck or in another mode, and control variates cannot correct for that."
)


class Survey(NamedTuple):
    plain: Mean
    effective_draws: Float[Array, " k"]
    statistic: Float[Array, ""]
    threshold: float
    alarms: list[Alarm]
    z_scores: Float[Array, " tests"]


@compiled
def survey(sample: Sample, scored: tuple[int, ...]) -> Survey:
    test, count = IdentityTest(sample, scored), sample.integrands

    def columns(rows: Sample) -> list[Array]:
        return [rows.values.T, rows.values.T**2, *test.controls(rows)]

    means = batches_of(sample, default_folds(sample), columns).average()
    plain = jax.tree.map(lambda array: array[:count], means)
    z_scores = z_scores_of(jax.tree.map(lambda array: array[2 * count :], means))
    spread = means.value[count : 2 * count]
    sample, variance, spread = jax.lax.stop_gradient((sample, plain.variance, spread))
    effective = jnp.where(variance > 0, safe_divide(spread, variance), sample.size)
    by_weights, draws = 1 / (sample.weights @ sample.weights), jnp.int32(sample.size)
    dominated = (by_weights < 1.5 * _enough(draws)) & sample.weighted
    alarms = [
        Alarm(dominated, _DOMINATED, SampleWarning, {"draws": draws, "effective": by_weights}),
        too_few(draws, jnp.where(dominated, jnp.inf, effective.min())),
        *_chains_apart(sample),
    ]
    statistic = jnp.abs(z_scores).max(initial=0)
    return Survey(plain, effective, statistic, threshold(len(z_scores)), alarms, z_scores)


def too_few(draws: Array, effective: Array) -> Alarm:
    facts = {"draws": draws, "effective": effective}
    return Alarm(effective < _enough(draws), _FEW, SampleWarning, facts)


def _enough(draws: Array) -> Array:
    # The estimate of a short run's worth is noisy, so it must fall further to count.
    return jnp.clip(draws / 6, 11 - draws / 2, 20)


def _chains_apart(sample: Sample) -> list[Alarm]:
    """Stein's identity holds within each mode, so it cannot show this. Short chains may differ."""
    if sample.chains == 1 or sample.size < 50 * sample.chains:
        return []
    draws = sample.shifted.reshape(sample.chains, -1, sample.dimension)
    weights = sample.weights.reshape(sample.chains, -1, 1)
    shares = weights.sum(1)
    means = safe_divide((weights * draws).sum(1), shares)
    within = (weights * (draws - means[:, None]) ** 2).sum((0, 1))
    between = shares * (means - (shares * means).sum(0)) ** 2
    moves = draws.max((0, 1)) > draws.min((0, 1))
    ratio = jnp.where(moves, between.sum(0) / within, 0) * sample.chains / (sample.chains - 1)
    column = jnp.argmax(ratio)
    rhat = jnp.sqrt(1 + ratio[column])
    facts = {"chain": jnp.argmax(between[:, column]), "column": column, "rhat": rhat}
    return [Alarm(rhat > 1.15, _APART, SampleWarning, facts)]
