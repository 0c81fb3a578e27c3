"""The checks of the draws and their scores, which are the same for every integrand."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks import chains, coupling, modes, tails
from cvjax._checks.causes import SYMPTOMS, failed_identity, symptoms
from cvjax._checks.identity import IdentityTest, threshold, z_scores_of, z_scores_of_trials
from cvjax._checks.superchains import starts_remembered
from cvjax._data.folds import default_folds
from cvjax._data.sample import Sample
from cvjax._data.whitening import standardise
from cvjax._error_bars.batches import Batches, batches_of
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.alarms import Alarm, SteinWarning, any_raised
from cvjax._runtime.arrays import cond, namespace, to_host
from cvjax._runtime.compile import compiled_on_device

_NOT_ZERO = (
    "Entry {column} of `controls` does not have mean zero (z = {z:.0f}), so they will give a wrong "
    "answer. Check how the controls are made, and any score that they use."
)


class DrawChecks(NamedTuple):
    """The findings about the draws, and what the checks of each integrand need to know.

    Attributes:
        z_scores: The z-scores of Stein's identity, which fails if the largest is past `threshold`.
        copies: How many times each draw recurs in other chains, or out of order.
        effective_weights: The effective sample size of the weights, 1 / sum(w^2).
        nested_rhat: Each coordinate's nested R-hat, if the chains come in superchains.
    """

    alarms: list[Alarm]
    z_scores: Float[Array, "trials c"]
    threshold: float
    copies: Float[Array, ""]
    effective_weights: Float[Array, ""]
    heavy_weights: Bool[Array, ""]
    frozen: Bool[Array, ""]
    nested_rhat: Float[Array, " d"] | None


class _Sums(NamedTuple):
    moves: Batches
    trials: Batches
    given: Batches
    weights: tuple[Array, Array, Array]
    coupling: coupling.Coupling
    test: IdentityTest
    nested_rhat: Array | None
    alarms: list[Alarm]


def check_draws(
    sample: Sample,
    scored: tuple[int, ...],
    controls: tuple[int, ...],
    in_order: bool,
    superchains: int | None,
) -> DrawChecks:
    """Test the scores at the `scored` coordinates, and the extras whose places are `controls`."""
    sums = _sums(sample, scored, controls, superchains)
    test, sums = sums.test, to_host(sums._replace(test=None))
    xp, copies = namespace(sums), sums.coupling.copies
    weights = tails.heavy_weights(sums.moves, *sums.weights) if sample.weighted else []
    frozen = chains.frozen_chain(sums.moves, sample.chains, bool(scored))

    z_scores = z_scores_of_trials(sums.trials) / copies**0.5
    limit = threshold(z_scores.size)
    # Finding the cause takes another pass over the draws, so do it only after a failure.
    unknown = xp.zeros((SYMPTOMS, len(scored)), sample.weights.dtype)
    signs = cond((abs(z_scores) > limit).any(), lambda: symptoms(test, sample), lambda: unknown)
    alarms = [
        failed_identity(
            z_scores, limit, signs, scored, sample.dimension, in_order, bool(sample.chart)
        ),
        *_controls_not_zero(sums.given),
        *weights,
        frozen,
        sums.coupling.alarm(),
        *sums.alarms,
    ]
    flags = any_raised(weights), any_raised([frozen])
    return DrawChecks(alarms, z_scores, limit, copies, sums.weights[0], *flags, sums.nested_rhat)


@compiled_on_device
def _sums(
    sample: Sample, scored: tuple[int, ...], controls: tuple[int, ...], superchains: int | None
) -> _Sums:
    frame = standardise(sample.shifted, sample.weights)
    test = IdentityTest(sample, frame, scored, optional=bool(controls))
    given = [sample.extras[place] for place in controls]
    given = [x * safe_divide(1, location_and_scale(x, sample.weights)[1]) for x in given]

    def columns(rows: Sample, moved: Array, given: list[Array]) -> list[Array]:
        return [moved.T, *test.controls(rows), *(x.T for x in given)]

    folds = default_folds(sample)
    batches = batches_of(sample, folds, columns, moved=chains.moved(sample), given=given)
    ends = np.cumsum([1, 4 * len(scored)]).tolist()
    moves, trials, given = map(batches.of, namespace(sample).split(batches.sums, ends, -1))
    coupled = coupling.of_chains(sample, frame, bool(scored))
    alarms = [
        chains.stuck_coordinates(frame, scored),
        *chains.chains_apart(sample, frame),
        *modes.short_chains_apart(sample, frame),
    ]
    # Neighbouring chains are alike if they share a start, or else if the axes were swapped.
    if superchains:
        nested, remembered = starts_remembered(sample, frame, superchains)
        alarms.append(remembered)
    else:
        nested = None
        alarms += chains.swapped_axes(sample, frame, coupled.copies > 1)
    weights = tails.describe_weights(sample)
    return _Sums(moves, trials, given, weights, coupled, test, nested, alarms)


def _controls_not_zero(controls: Batches) -> list[Alarm]:
    """An alarm for a user's control whose mean is far from zero.

    A skewed control can be several errors from zero by chance. So its z-score must pass twice the
    usual bound, and its mean must pass a fifth of its spread.
    """
    if not controls.sums.size:
        return []
    xp, mean = namespace(controls), controls.average()
    z_scores = xp.where(abs(mean.value) > 0.2, abs(z_scores_of(mean)), 0)
    facts = {"column": xp.argmax(z_scores), "z": z_scores.max()}
    raised = z_scores.max() > 2 * threshold(len(z_scores))
    return [Alarm(raised, _NOT_ZERO, SteinWarning, facts, "controls_not_zero")]
