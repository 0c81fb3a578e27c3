"""The plain means and every check of the draws: sums over the sample, and then a verdict."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks import chains, coupling, modes, tails
from cvjax._checks.causes import SYMPTOMS, failed_identity, symptoms
from cvjax._checks.identity import IdentityTest, threshold, z_scores_of, z_scores_of_trials
from cvjax._data.folds import default_folds
from cvjax._data.sample import Sample
from cvjax._data.whitening import standardise
from cvjax._error_bars.batches import Batches, Mean, batches_of
from cvjax._error_bars.pareto import has_heavy_tail, tail_index
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.alarms import Alarm, SteinWarning, any_raised
from cvjax._runtime.arrays import cond, constant, namespace, to_host
from cvjax._runtime.compile import compiled_on_device

_NOT_ZERO = (
    "Entry {column} of `controls` does not have mean zero (z = {z:.0f}), so they will give a wrong "
    "answer. Check how the controls are made, and any score that they use."
)


class Survey(NamedTuple):
    """What the draws say with no control.

    Attributes:
        heavy: The integrands whose own tails are too heavy for an error bar.
        rare: Those that differ from one value at too few draws for a fit.
        statistic: The largest of the `z_scores` of Stein's identity, which fails past `threshold`.
    """

    plain: Mean
    heavy: Bool[Array, " k"]
    rare: Bool[Array, " k"]
    effective_draws: Float[Array, " k"]
    statistic: Float[Array, ""]
    threshold: float
    alarms: list[Alarm]
    z_scores: Float[Array, "trials c"]


class Kinds(NamedTuple):
    """What is known of each integrand besides its values.

    Attributes:
        step: How far it is known to be able to move, even if no draw shows that. Else zero.
        bounded: Whether it is known to have no tail.
        factors: For products, the places of the two integrands that each is made of.
    """

    step: Any
    bounded: Any
    factors: Any = None


class _Sums(NamedTuple):
    moves: Batches
    values: Batches
    squares: Float[Array, " k"]
    trials: Batches
    given: Batches
    ranges: tails.Ranges
    weights: tuple[Array, Array, Array]
    coupling: coupling.Coupling
    test: IdentityTest
    alarms: list[Alarm]


def survey(
    sample: Sample,
    scored: tuple[int, ...],
    controls: tuple[int, ...] = (),
    kinds: Kinds | None = None,
    in_order: bool = True,
) -> Survey:
    """Test the scores at the `scored` coordinates, and the extras whose places are `controls`."""
    sums = _sums(sample, scored, controls)
    test, (sums, scale, kinds) = sums.test, to_host((sums._replace(test=None), sample.scale, kinds))
    xp, values, draws = namespace(sums), sums.values, sums.values.draws
    kinds = kinds or Kinds(*np.zeros((2, sample.integrands), bool))

    plain, index = values.average(), tail_index(values.terms, values.count)
    copies = sums.coupling.copies
    plain = Mean(plain.value, plain.variance * copies, plain.dof, index)
    effective = xp.where(plain.variance > 0, safe_divide(sums.squares, plain.variance), draws)
    rare, span = sums.ranges.is_rare(draws, kinds.step), sums.ranges.high - sums.ranges.low
    size = xp.where(span > 0, span, kinds.step) / scale
    plain = tails.with_rare_errors(plain, rare, sums.ranges, size, sums.weights[0])
    if kinds.factors is not None:
        rare = rare | rare[kinds.factors].any(0)
    weights = tails.heavy_weights(values, *sums.weights) if sample.weighted else []
    bounded = kinds.bounded | (sums.ranges.is_bounded(draws) & (not sample.weighted))
    heavy = has_heavy_tail(values.terms, index, values.count) & ~bounded & ~any_raised(weights)
    frozen = chains.frozen_chain(sums.moves, sample.chains, bool(scored))

    z_scores = z_scores_of_trials(sums.trials) / copies**0.5
    statistic, limit = abs(z_scores).max(initial=0), threshold(z_scores.size)
    # Finding the cause takes another pass, which only a failure is worth.
    unknown = xp.zeros((SYMPTOMS, len(scored)), sample.weights.dtype)
    signs = cond(statistic > limit, lambda: symptoms(test, sample), lambda: unknown)
    alarms = [
        failed_identity(z_scores, limit, signs, scored, sample.dimension, in_order),
        *_controls_not_zero(sums.given),
        *weights,
        frozen,
        tails.too_few(draws, xp.where(any_raised([*weights, frozen]), np.inf, effective.min())),
        sums.coupling.alarm(),
        *sums.alarms,
    ]
    return Survey(plain, heavy, rare, effective, statistic, limit, alarms, z_scores)


@compiled_on_device
def _sums(sample: Sample, scored: tuple[int, ...], controls: tuple[int, ...]) -> _Sums:
    fixed, k = constant(sample), sample.integrands
    frame = standardise(fixed.shifted, fixed.weights)
    test = IdentityTest(fixed, frame, scored, optional=bool(controls))
    given = [fixed.extras[place] for place in controls]
    given = [x * safe_divide(1, location_and_scale(x, fixed.weights)[1]) for x in given]

    def columns(rows: Sample) -> list[Array]:
        (moved, *given), values = (extra.T for extra in rows.extras), rows.values.T
        return [moved, values, values**2, *test.controls(rows), *given]

    extended = sample._replace(extras=(chains.moved(fixed), *given))
    batches = batches_of(extended, default_folds(sample), columns)
    ends = np.cumsum([1, k, k, 4 * len(scored)]).tolist()
    moves, values, squares, trials, given = map(
        batches.of, namespace(sample).split(batches.sums, ends, -1)
    )
    weights, coupled = tails.describe_weights(fixed), coupling.of_chains(fixed, frame, bool(scored))
    alarms = [
        chains.stuck_coordinates(frame, scored),
        *chains.chains_apart(fixed, frame),
        *modes.short_chains_apart(fixed, frame),
        *chains.swapped_axes(fixed, frame, coupled.copies > 1),
    ]
    rest = constant((squares.mean, trials, given, tails.ranges(fixed), weights, coupled, test))
    return _Sums(constant(moves), values, *rest, alarms=alarms)


def _controls_not_zero(controls: Batches) -> list[Alarm]:
    """A skewed control can be several errors from zero by chance, so only a gross miss counts.

    That is one of twice the usual bound, and of a fifth of the control's spread.
    """
    if not controls.sums.size:
        return []
    xp, mean = namespace(controls), controls.average()
    z_scores = xp.where(abs(mean.value) > 0.2, abs(z_scores_of(mean)), 0)
    facts = {"column": xp.argmax(z_scores), "z": z_scores.max()}
    raised = z_scores.max() > 2 * threshold(len(z_scores))
    return [Alarm(raised, _NOT_ZERO, SteinWarning, facts, "controls_not_zero")]
