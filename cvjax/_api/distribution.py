"""The controlled distribution function of each quantity, and its inverse."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from cvjax._api.inversion import Tail, probability, quantile
from cvjax._api.pipeline import Checked, Plan, run_split
from cvjax._checks.continuity import is_continuous
from cvjax._checks.survey import Survey
from cvjax._checks.tails import ENOUGH_EVENTS, rare_events
from cvjax._data.folds import default_folds
from cvjax._data.order import Sorted, sort_columns
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean, batches_of
from cvjax._families.density import Scale
from cvjax._families.indices import Gradients, find_indices
from cvjax._inputs.derivatives import Slopes
from cvjax._inputs.layout import Layout
from cvjax._results.estimate import Estimate
from cvjax._results.finish import Units, finish
from cvjax._runtime.alarms import Alarm, SteinWarning
from cvjax._runtime.arrays import namespace, on_host, to_host
from cvjax._runtime.route import placed


class Question(NamedTuple):
    """Either `levels`, in rising order, or `thresholds`, for the flat entries of `f`.

    Attributes:
        above: Whether the probabilities are of exceeding the thresholds.
        slopes: The derivatives of those entries, if they have them.
        invalid: Whether the model failed its checks, or None if they are yet to be run.
    """

    levels: Float[Array, " levels"] | None
    thresholds: Float[Array, "k levels"] | None
    above: bool
    slopes: Slopes | None
    invalid: bool | None


class _Cut(NamedTuple):
    """The thresholds, and the plain probability `below` each."""

    order: Sorted | None
    thresholds: Float[Array, "k levels"]
    below: Float[Array, " entries"]
    levels: Float[Array, " levels"] | None
    above: bool


def answer(checked: Checked, plan: Plan, question: Question) -> tuple[Estimate, list[Alarm]]:
    """An estimate whose fields are shaped (k, levels). NumPy sorts far faster than XLA on a CPU."""
    sample, scale = placed(checked.sample), None
    with on_host():
        order, thresholds, events = _events(sample, question)
        if plan.method.traits.thresholds:
            slopes = question.slopes
            gradients = slopes and Gradients(
                lambda: is_continuous(sample, slopes.along), slopes.jacobian
            )
            found, by_draw, scale = find_indices(sample, thresholds, gradients)
            events = events._replace(thresholds=found, by_draw=by_draw)
    if question.invalid is None:
        found = checked._replace(kinds=None).survey(events._replace(thresholds=None))
    else:
        found = _plain(events, question.invalid)
    controlled, report = run_split(plan, events)
    cut = _Cut(order, thresholds, events.centre, question.levels, question.above)
    controlled, found, unit = _convert(sample, *to_host((cut, controlled, found, scale)))
    output = Layout(jax.tree.structure(0), (tuple(thresholds.shape),))
    units = Units(0 * unit, unit.astype(sample.scale.dtype), output)
    return finish(controlled, found, units, report, checked.alarms, plan.response)


def _events(sample: Sample, question: Question) -> tuple[Sorted | None, Array, Sample]:
    """The thresholds, and a sample of their indicators, in the unit 1."""
    xp, order, thresholds, dtype = (
        namespace(sample),
        None,
        question.thresholds,
        sample.weights.dtype,
    )
    if question.levels is not None:
        order, _ = sort_columns(sample.raw_values, sample.weights)
        thresholds = order.quantile(xp.tile(question.levels.astype(dtype), (sample.integrands, 1)))
    thresholds = xp.asarray(thresholds, dtype)
    below = (sample.raw_values[..., None] <= thresholds).reshape(sample.size, -1).astype(dtype)
    # A threshold that is NaN must not pass for one that no draw is below.
    below = xp.where(xp.isnan(thresholds).ravel(), np.nan, below)
    centre = xp.where(below.min(0) < below.max(0), sample.weights @ below, below[0])
    return (
        order,
        thresholds,
        sample._replace(raw_values=below, centre=centre, scale=xp.ones_like(centre)),
    )


def _plain(events: Sample, invalid: bool) -> Survey:
    plain = to_host(batches_of(events._replace(by_draw={}), default_folds(events))).average()
    nothing = 0 * plain.value
    verdict = Alarm(np.asarray(invalid), "", SteinWarning, {}, "stein")
    plain, never = dataclasses.replace(plain, tail_k=nothing), nothing > 0
    return Survey(plain, never, never, nothing, nothing[0], 0.0, [verdict], nothing[:0, None])


def _convert(
    sample: Sample, cut: _Cut, controlled: Mean, found: Survey, scale: Scale | None
) -> tuple[Mean, Survey, Float[Array, " entries"]]:
    """From the means of the centred indicators to what was asked, in the unit that is returned."""
    xp, shape = namespace(sample), cut.thresholds.shape
    below = cut.below.reshape(shape)
    plain, ours = (
        Tail(*(x.reshape(shape) for x in (mean.value, mean.variance, mean.dof)))
        for mean in (found.plain, controlled)
    )
    level = below if cut.levels is None else xp.broadcast_to(cut.levels.astype(below.dtype), shape)
    draws = 1 / (sample.weights @ sample.weights)
    varies = (sample.raw_values.min(0) < sample.raw_values.max(0))[:, None]
    rare = (xp.minimum(level, 1 - level) * draws < ENOUGH_EVENTS - 0.01) & ~xp.isinf(cut.thresholds)
    rare &= varies | (cut.order is None)
    if scale is not None:
        # Unless the map from u is smooth, the kink is placed only to within the gap between draws.
        gap = xp.where(scale.smooth | (plain.variance == 0), 0, draws**-2)
        ours = ours._replace(variance=ours.variance + gap)
    ours = jax.tree.map(lambda a, b: xp.where(rare, a, b), plain, ours)

    if cut.order is None:
        both = [probability(x, below, draws, rare, cut.above) for x in (ours, plain)]
        unit = xp.ones_like(below)
    else:
        # A power of two keeps the digits, so that a discrete quantile is a value that occurs.
        size = _power_of_two(sample.scale)[:, None]
        order = Sorted(cut.order.values / size, cut.order.levels)
        if scale is not None:
            per_unit = "density", "slope", "slope_error", "curvature"
            scale = scale._replace(**{name: getattr(scale, name) * size for name in per_unit})
        atoms = _has_atoms(sample, cut.order)
        # The plain probability below the plain quantile misses the level by up to a draw's weight.
        ours = ours._replace(value=ours.value + xp.where(atoms | rare, 0, below - level))
        shared = order, level, draws, rare, atoms
        both = [quantile(ours, scale, *shared), quantile(plain, None, *shared)]
        # A quantile is rounded at its own size, which for a skewed quantity is far below its
        # spread.
        own = _power_of_two(abs(both[1].value) / 8 + 8 * xp.sqrt(both[1].variance))
        both, unit = [Tail(x.value / own, x.variance / own**2, x.dof) for x in both], size * own
    controlled, without = (
        Mean(*(part.ravel() for part in x), tail_k=0 * unit.ravel()) for x in both
    )
    alarms = [*found.alarms, rare_events(rare.any(1))]
    found = found._replace(plain=without, heavy=unit.ravel() < 0, rare=rare.ravel(), alarms=alarms)
    return controlled, found, unit.ravel()


def _power_of_two(size: Array) -> Array:
    xp = namespace(size)
    return xp.ldexp(xp.ones_like(size), xp.frexp(size)[1])


def _has_atoms(sample: Sample, order: Sorted) -> Array:
    """Whether each quantity takes clearly fewer values than there are distinct draws."""
    xp = namespace(sample)
    rises = (order.values[:, 1:] > order.values[:, :-1]) & xp.isfinite(order.values[:, 1:])
    mixed = (sample.shifted * xp.cos(xp.arange(sample.dimension, dtype=sample.shifted.dtype))).sum(
        1
    )
    draws = sort_columns(mixed[:, None], sample.weights)[0].values[0]
    distinct = ((draws[1:] > draws[:-1]) & xp.isfinite(draws[1:])).sum()
    return (rises.sum(1) < 0.9 * xp.maximum(distinct, sample.size / 20))[:, None]
