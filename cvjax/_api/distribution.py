"""The controlled distribution function of each quantity, and its inverse."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._api.inversion import Tail, probability, quantile
from cvjax._api.pipeline import run_split
from cvjax._checks.survey import Survey, survey
from cvjax._data.folds import default_folds
from cvjax._data.order import Sorted, sort_columns
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean, batches_of
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs
from cvjax._inputs.layout import Layout
from cvjax._methods.auto import indicators
from cvjax._methods.auto.method import Auto
from cvjax._methods.base import AbstractMethod
from cvjax._methods.running import fitting
from cvjax._methods.splits import AbstractSplit, CrossFit, cross_fitted, cross_folds
from cvjax._results.estimate import Estimate
from cvjax._results.finish import finish
from cvjax._runtime.alarms import Alarm, TailWarning
from cvjax._runtime.compile import compiled
from cvjax._runtime.programs import Program

_RARE = (
    "Fewer than {least} draws lie in the tail beyond a threshold of {quantities}. So the plain "
    "estimate is used there, and its error bar is rough. Take more draws, or a level nearer the "
    "middle."
)
# With fewer draws beyond a threshold, neither a fit nor a normal approximation can be trusted.
_ENOUGH = 10


class Question(NamedTuple):
    """Either `levels`, in rising order, or `thresholds`, for the flat entries of `f`.

    Attributes:
        above: Whether the probabilities are of exceeding the thresholds.
        function: Those entries from one flat draw, if they can be differentiated.
        checks: Whether to check the draws.
    """

    levels: Float[Array, " levels"] | None
    thresholds: Float[Array, "k levels"] | None
    above: bool
    function: Program | None
    checks: bool


class _Cut(NamedTuple):
    """The thresholds, and the plain probability `below` each."""

    order: Sorted | None
    thresholds: Float[Array, "k levels"]
    below: Float[Array, " entries"]
    levels: Float[Array, " levels"] | None
    above: bool


def answer(
    inputs: Inputs, method: AbstractMethod, split: AbstractSplit, key: Any, question: Question
) -> tuple[Estimate, list[Alarm]]:
    """An estimate whose fields are shaped (k, levels)."""
    sample, _, alarms = flatten(inputs)
    order, thresholds, events = _events(sample, question._replace(function=None))
    found = survey(events, inputs.tested, inputs.controls) if question.checks else _plain(events)
    scale = None
    if type(method) is Auto and type(split) is CrossFit:
        folds = cross_folds(split, method, sample)
        with fitting(method, sample):
            left_out, scale = indicators.leave_folds_out(
                sample, folds, thresholds, question.function
            )
        controlled, report = cross_fitted(events, folds, left_out), left_out.report
    else:
        controlled, report = run_split(split, method, events, key)
    cut = _Cut(order, thresholds, events.centre, question.levels, question.above)
    controlled, found, units = _convert(sample, cut, controlled, found, scale)
    output = Layout(jax.tree.structure(0), (tuple(thresholds.shape),))
    return finish(controlled, found, units, report, alarms, output, "")


@compiled
def _events(sample: Sample, question: Question) -> tuple[Sorted | None, Array, Sample]:
    """The thresholds, and a sample of their indicators, in the unit 1."""
    order, thresholds, dtype = None, question.thresholds, sample.weights.dtype
    if question.levels is not None:
        order, _ = sort_columns(sample.raw_values, sample.weights)
        thresholds = order.quantile(jnp.tile(question.levels.astype(dtype), (sample.integrands, 1)))
    thresholds = jnp.asarray(thresholds, dtype)
    below = (sample.raw_values[..., None] <= thresholds).reshape(sample.size, -1).astype(dtype)
    # A threshold that is NaN must not pass for one that no draw is below.
    below = jnp.where(jnp.isnan(thresholds).ravel(), jnp.nan, below)
    centre = jnp.where(below.min(0) < below.max(0), sample.weights @ below, below[0])
    events = sample._replace(raw_values=below, centre=centre, scale=jnp.ones_like(centre))
    return order, thresholds, events


@compiled
def _plain(events: Sample) -> Survey:
    plain, nothing = batches_of(events, default_folds(events)).average(), 0 * events.centre
    plain = dataclasses.replace(plain, tail_k=nothing)
    return Survey(plain, nothing > 0, nothing, nothing[0], 0.0, [], nothing[:0])


@compiled
def _convert(
    sample: Sample, cut: _Cut, controlled: Mean, found: Survey, scale: indicators.Scale | None
) -> tuple[Mean, Survey, tuple[Array, Array, None]]:
    """From the means of the centred indicators to what was asked, as `finish` takes it."""
    shape, below = cut.thresholds.shape, cut.below.reshape(cut.thresholds.shape)
    plain, ours = (
        Tail(*(x.reshape(shape) for x in (mean.value, mean.variance, mean.dof)))
        for mean in (found.plain, controlled)
    )
    level = below if cut.levels is None else jnp.broadcast_to(cut.levels.astype(below.dtype), shape)
    draws = 1 / (sample.weights @ sample.weights)
    varies = (sample.raw_values.min(0) < sample.raw_values.max(0))[:, None]
    rare = (jnp.minimum(level, 1 - level) * draws < _ENOUGH - 0.01) & ~jnp.isinf(cut.thresholds)
    rare &= varies | (cut.order is None)
    if scale is not None:
        # Unless the map from u is smooth, the kink is placed only to within the gap between draws.
        gap = jnp.where(scale.smooth | (plain.variance == 0), 0, draws**-2)
        ours = ours._replace(variance=ours.variance + gap)
    ours = jax.tree.map(lambda a, b: jnp.where(rare, a, b), plain, ours)

    if cut.order is None:
        both = [probability(x, below, draws, rare, cut.above) for x in (ours, plain)]
        unit = jnp.ones_like(cut.below)
    else:
        # A power of two keeps the digits, so that a discrete quantile is a value that occurs.
        size = jnp.ldexp(jnp.ones_like(sample.scale), jnp.frexp(sample.scale)[1])[:, None]
        order = Sorted(cut.order.values / size, cut.order.levels)
        if scale is not None:
            ratio = size / sample.scale[:, None]
            scale = scale._replace(density=scale.density * ratio, curvature=scale.curvature * ratio)
        atoms = _has_atoms(sample, cut.order)
        # The plain probability below the plain quantile misses the level by up to one draw's
        # weight.
        ours = ours._replace(value=ours.value + jnp.where(atoms | rare, 0, below - level))
        shared = order, level, draws, rare, atoms
        both = [quantile(ours, scale, *shared), quantile(plain, None, *shared)]
        unit = jnp.repeat(size, shape[1])
    controlled, without = (
        Mean(x.value.ravel(), x.variance.ravel(), x.dof.ravel(), 0 * unit) for x in both
    )
    facts = {"quantities": rare.any(1), "least": jnp.array(_ENOUGH)}
    alarms = [*found.alarms, Alarm(rare.any(), _RARE, TailWarning, facts, "rare_threshold")]
    return (
        controlled,
        found._replace(plain=without, heavy=unit < 0, alarms=alarms),
        (0 * unit, unit, None),
    )


def _has_atoms(sample: Sample, order: Sorted) -> Array:
    """Whether each quantity takes clearly fewer values than there are distinct draws."""
    rises = (order.values[:, 1:] > order.values[:, :-1]) & jnp.isfinite(order.values[:, 1:])
    mixed = sample.shifted @ jnp.cos(jnp.arange(sample.dimension, dtype=order.values.dtype))
    draws = sort_columns(mixed[:, None], sample.weights)[0].values[0]
    distinct = ((draws[1:] > draws[:-1]) & jnp.isfinite(draws[1:])).sum()
    return (rises.sum(1) < 0.9 * jnp.maximum(distinct, sample.size / 20))[:, None]
