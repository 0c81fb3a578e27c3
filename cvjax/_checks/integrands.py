"""The plain mean of each integrand, and whether the draws are enough for it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._checks import tails
from cvjax._checks.draws import DrawChecks
from cvjax._data.folds import default_folds
from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Batches, Mean, batches_of
from cvjax._error_bars.pareto import has_heavy_square, has_heavy_tail
from cvjax._error_bars.residuals import Residuals
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.arrays import by_columns, cond, namespace, to_host
from cvjax._runtime.compile import compiled_on_device


class IntegrandChecks(NamedTuple):
    """The plain means of the integrands, and the checks of each.

    Attributes:
        heavy: The integrands whose own tails are too heavy for an error bar.
        rare: The integrands that differ from their usual value at too few draws for a fit.
        alarms: The alarms about the integrands, and those about the draws.
    """

    plain: Mean
    heavy: Bool[Array, " k"]
    rare: Bool[Array, " k"]
    effective_draws: Float[Array, " k"]
    alarms: list[Alarm]


def check_integrands(sample: Sample, kinds: Kinds, found: DrawChecks) -> IntegrandChecks:
    sums = _sums(sample._replace(derivatives=None, thresholds=None, by_draw={}))
    (values, squares, ranges), scale, kinds, found = to_host((sums, sample.scale, kinds, found))
    xp, draws, residuals = namespace(values), values.draws, Residuals(values, copies=found.copies)
    plain = residuals.mean()
    effective = xp.where(plain.variance > 0, safe_divide(squares, plain.variance), draws)
    rare, span = ranges.is_rare(draws, kinds.step), ranges.high - ranges.low
    size = xp.where(span > 0, span, kinds.step) / scale
    least = tails.rare_variance(rare, ranges, size, found.effective_weights).astype(squares.dtype)
    residuals = dataclasses.replace(residuals, least=least)
    plain = Mean(plain.value, xp.maximum(plain.variance, least), plain.dof, plain.tail_k, residuals)

    bounded = kinds.bounded | (ranges.is_bounded(draws) & (not sample.weighted))
    heavy = has_heavy_tail(values.terms, xp.asarray(plain.tail_k), values.count) & ~bounded
    if sample.targets == 2 and not sample.weighted:
        heavy = cond(heavy[1::2].any(), lambda: heavy & _confirmed(sample), lambda: heavy)
    # Where the weights or a frozen chain are to blame, their own alarms say so.
    fewest = xp.where(found.heavy_weights | found.frozen, np.inf, effective.min())
    # A function of a quantity, such as its square, is as rare as that quantity.
    rare = rare[:: sample.targets].repeat(sample.targets)
    alarms = [tails.too_few(draws, fewest), *found.alarms]
    return IntegrandChecks(plain, heavy & ~found.heavy_weights, rare, effective, alarms)


def _confirmed(sample: Sample) -> Bool[Array, " k"]:
    """For quantities paired with their squares: False for a square that only looks heavy-tailed."""
    values = to_host(sample.values[:, ::2])
    xp = namespace(values)
    squares = has_heavy_square(values, xp.asarray(sample.size, values.dtype))
    return xp.stack([xp.ones_like(squares), squares], 1).ravel()


@compiled_on_device
def _sums(sample: Sample) -> tuple[Batches, Float[Array, " k"], tails.Ranges]:
    """The batches of the values, the means of their squares, and their ranges."""

    def mean_square(raw: Array, centre: Array, scale: Array) -> Array:
        return sample.weights @ ((raw - centre) / scale) ** 2

    # The splits ask for the same batches, so XLA computes them and their error only once.
    values = batches_of(sample, default_folds(sample))
    squares = by_columns(mean_square, sample.raw_values, sample.centre, sample.scale)
    return values, squares, tails.ranges(sample)
