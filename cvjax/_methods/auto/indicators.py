"""The default method for the probability that each quantity is below each of its thresholds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.folds import Folds
from cvjax._data.order import sort_columns
from cvjax._data.sample import Sample
from cvjax._methods.auto import index, kinks, own
from cvjax._methods.auto.ensemble import Block, Ensemble, Outcome
from cvjax._methods.auto.fields import Field, Regressions
from cvjax._methods.auto.groups import in_order, left_out, over_groups, report, take_values
from cvjax._methods.auto.plan import Recipe
from cvjax._methods.auto.study import Columns, Features, Given, Study, evaluate
from cvjax._methods.base import LeftOut
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.compile import compiled, compiled_quickly, may_hold
from cvjax._runtime.programs import Program

# See `stacking.regress`. Bounded shapes can imitate a constant, if less readily than steps.
_PENALTY = 0.01


class Scale(NamedTuple):
    """What the index u says about each threshold.

    Attributes:
        smooth: Whether the quantity is a rising function of u, with no jump or flat at it.
        density: If so, the quantity's density there, in standard units, from Stein's identity.
        density_error: The relative standard error of that.
        curvature: How fast the log of the quantity's slope in u grows with the quantity.
    """

    smooth: Bool[Array, "k levels"]
    density: Float[Array, "k levels"]
    density_error: Float[Array, "k levels"]
    curvature: Float[Array, "k levels"]


def leave_folds_out(
    sample: Sample, folds: Folds, thresholds: Float[Array, "k levels"], function: Program | None
) -> tuple[LeftOut, Scale]:
    """For the indicators of `sample.raw_values <= thresholds`, level by level within a quantity.

    `function` gives the integrands from one flat draw, if they can be differentiated.
    """
    ensemble = Ensemble(sample, folds, refinements=False)
    study, (count, levels) = ensemble.study, thresholds.shape
    widths = {"kinked": kinks.KINKED}
    variants = {Recipe(None, ("kinked",), 0): 0, Recipe(None, ("kinked",)): kinks.KINKED}
    if ensemble.hubs is not None:
        widths["bent"] = kinks.BENT
        variants[Recipe(None, ("kinked", "bent"))] = kinks.KINKED + kinks.BENT
    recipes = ensemble.recipes(count * levels, variants)
    continuous = functools.cache(lambda: kinks.is_continuous(sample, function))

    def run(group: Any, kept: Any, wanted: set[str]) -> tuple[Outcome, Any]:
        values = take_values(sample, group)
        direction, u, rising = _choose_index(ensemble, sample, folds, values)
        exact = None
        if function is not None and may_hold(_any_false(rising), rehearsed=True):
            u, used = _use_quantity(values, u, rising, continuous(), group)
            exact = function, group, used
        fields = _fields(study, ensemble.fits, u, direction)
        given = kinks.along_fields(sample, folds, study.whitening, fields, u, exact)
        cuts, indicators, slopes = _cuts(sample, group, thresholds, values, u)
        outcomes, densities = [], []
        for cut, indicator in zip(cuts, indicators):
            features: dict[str, Features] = {"kinked": kinks.Kinked(fields, cut)}
            if "bent" in wanted and ensemble.hubs is not None:
                features["bent"] = kinks.BentKinks(fields, cut, ensemble.hubs[0].hubs)
            blocks = {
                name: Block(each, evaluate(study, each, given), np.full(widths[name], _PENALTY))
                for name, each in features.items()
            }
            targets = evaluate(study, Given(1), indicator)
            outcomes.append((targets, ensemble.blend(targets, blocks, widths, recipes, kept, {})))
            densities.append(evaluate(study, kinks.Density(fields, cut), given))
        return _join(study, outcomes, densities, slopes)

    (tables, weights, scale), places = over_groups(ensemble, recipes, count, run)
    return left_out(tables, places, report(ensemble, recipes, weights, places)), in_order(
        scale, places
    )


def _choose_index(
    ensemble: Ensemble, sample: Sample, folds: Folds, values: Float[Array, "n k"]
) -> tuple[Array, Array, Array]:
    """A direction, its index u, and whether the quantity is a rising function of that."""
    study = ensemble.study
    targets = evaluate(study, Given(1), values)
    directions = own.find_directions(study, None, targets.values)
    direction, u, rising = _oriented(sample, folds, study, values, directions.axis)
    if ensemble.fits is not None and may_hold(_any_false(rising), rehearsed=True):
        found = _search(study, ensemble.fits, directions.axis, targets.values, rising)
        direction, u, rising = _oriented(sample, folds, study, values, found)
    return direction, u, rising


@compiled
def _search(study: Study, fits: Regressions, axis: Array, targets: Array, rising: Array) -> Array:
    values = targets[:, :, 0]
    line = fits.predictor(values)
    found = index.single_index(study, fits, axis, line[-1], values)
    straight = study.mean((values - line[:-1] @ study.rows.position) ** 2) < 1e-6
    return jnp.where(rising[:, None], axis, jnp.where(straight[:, None], line, found))


@compiled
def _oriented(
    sample: Sample, folds: Folds, study: Study, values: Array, direction: Array
) -> tuple[Array, Array, Array]:
    direction = jnp.broadcast_to(direction, (folds.count + 1, *direction.shape[-2:]))
    u = kinks.linear_index(sample, folds, study.whitening, direction)
    unit = safe_divide(
        jnp.where(sample.weights @ (u * values) < 0, -1, 1), safe_sqrt(sample.weights @ u**2)
    )
    ordered, rows = sort_columns(u * unit, sample.weights)
    falls = jnp.maximum(-jnp.diff(jnp.take_along_axis(values.T, rows, 1)), 0)
    # A linear index is fitted in float32, which swaps the odd pair of near neighbours.
    rising = jnp.where(jnp.isfinite(ordered.values[:, 1:]), falls, 0).sum(1) < 1e-3
    return direction * unit[:, None], u * unit, rising


@compiled_quickly
def _any_false(flags: Array) -> Array:
    return ~flags.all()


@compiled_quickly
def _use_quantity(values: Array, u: Array, rising: Array, continuous: Array, group: Array) -> Any:
    used = ~rising & continuous[group]
    return jnp.where(used, values, u), used


@compiled
def _fields(study: Study, fits: Regressions | None, u: Array, direction: Array) -> kinks.Index:
    field = Field(direction, 0 * direction) if fits is None else fits.field(study.gather(u))
    return kinks.Index(field, direction)


@compiled
def _cuts(sample: Sample, group: Array, thresholds: Array, values: Array, u: Array) -> Any:
    """Each threshold in terms of u, its indicators, and how the quantity rises with u there."""
    raw, thresholds = sample.raw_values[:, group], thresholds[group]
    by_u, rows = sort_columns(u, sample.weights)
    by_value, _ = sort_columns(values, sample.weights)
    level = by_value.level((thresholds - sample.centre[group, None]) / sample.scale[group, None])
    cuts = by_u.quantile(level)

    def mapped(offset: float) -> Array:
        return by_value.quantile(by_u.level(cuts + offset))

    # Over a thousandth and a tenth of a standard deviation, a smooth map has the same slope.
    near, wide = ((mapped(step) - mapped(-step)) / (2 * step) for step in (1e-3, 0.1))
    bend = safe_divide(mapped(0.1) - 2 * mapped(0.0) + mapped(-0.1), (0.1 * wide) ** 2)
    paired = jnp.take_along_axis(values.T, rows, 1)
    mismatch = jnp.where(jnp.isfinite(by_u.values), jnp.abs(paired - by_value.values), 0)
    smooth = (mismatch.max(1, keepdims=True) < 1e-3) & (jnp.abs(near - wide) < 0.3 * wide)
    indicators = [(raw <= threshold).astype(raw.dtype) for threshold in thresholds.T]
    return list(cuts.T), indicators, (smooth, near, bend)


@compiled_quickly
def _join(
    study: Study, outcomes: list[tuple[Columns, Outcome]], densities: list[Columns], slopes: Any
) -> tuple[Outcome, Any]:
    """The levels, as the targets of one outcome."""
    tables = [targets.table - outcome.blended.residuals for targets, outcome in outcomes]
    steps, weights = jax.tree.map(
        lambda *parts: jnp.concatenate(parts, -1), *((x.steps, x.weights) for _, x in outcomes)
    )
    table = jnp.stack([columns.table for columns in densities], 2)
    density, near = kinks.Density.density(table[-1, ..., -1])
    flux, sums = table[-1, ..., 0, -1], table[:-1, ..., 0, :-1]
    spread = ((sums - study.batch_weights[:, None, None] * flux[..., None]) ** 2).sum((0, 3))
    error = safe_divide(jnp.sqrt(spread), jnp.abs(flux))
    smooth, slope, curvature = slopes
    # The kernel estimate is biased but steady, so a density far from it is not to be trusted.
    smooth &= (density > near / 2) & (density < 2 * near) & (error < 0.2)
    scale = Scale(smooth, safe_divide(density, slope), error, curvature)
    result = jnp.moveaxis(jnp.concatenate(tables, 2), 0, 2), weights, scale
    return outcomes[0][1]._replace(steps=steps), result
