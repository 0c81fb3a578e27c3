"""Evaluate the model at the draws, and probe it."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._bases.given import PerDraw
from cvjax._checks.flaws import Flaws
from cvjax._checks.order import OUT_OF_ORDER, Disorder
from cvjax._inputs.columns import IGNORED, by_column_if_needed, disorder_of, ignored_coordinates
from cvjax._inputs.digits import (
    far_origin,
    precision,
    runs_in_full,
    subtract,
    widened,
    without_halves,
    working_dtype,
)
from cvjax._inputs.draws import Draws, per_draw, takes_score
from cvjax._inputs.evaluate import Function
from cvjax._inputs.scores import probe_model, read_scores
from cvjax._inputs.source import Source
from cvjax._runtime.alarms import Alarm, PrecisionWarning, SampleWarning, warn


class Inputs(eqx.Module):
    """Arrays that agree in shape, and whose entries are yet to be checked.

    Attributes:
        origin: What was subtracted from the `draws`, if anything.
        scored: The coordinates whose scores the method reads.
        tested: The coordinates whose scores are tested: all, if a user's function reads the score.
        flaws: What the probe found, if it ran.
        ignored: The coordinates on which the log-density does not depend. No control uses them.
        disorder: What is wrong with the order of the draws, if anything.
        periods: Each coordinate's period, with 0 for a line. It is empty if there is no angle.
        extras: The method's own arrays, such as the user's controls.
    """

    draws: Draws
    origin: PyTree | None
    scores: PyTree | None
    logdensities: Array | None
    log_weights: Array | None
    diverging: Any
    scored: tuple[int, ...] = eqx.field(static=True)
    tested: tuple[int, ...] = eqx.field(static=True)
    flaws: Flaws | None = eqx.field(static=True)
    ignored: tuple[int, ...] = eqx.field(static=True)
    disorder: Disorder | None = eqx.field(static=True)
    superchains: int | None = eqx.field(static=True)
    periods: tuple[float, ...] = eqx.field(static=True)
    extras: tuple[PyTree, ...] = ()
    extra_names: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def controls(self) -> tuple[int, ...]:
        """The places of the extras that must have mean zero."""
        return tuple(place for place, name in enumerate(self.extra_names) if name == "controls")

    def alarms(self) -> list[Alarm]:
        """The alarms for the problems that were found while the inputs were read."""
        found = self.flaws.alarms() if self.flaws else []
        if self.ignored:
            facts = {"coordinates": np.isin(np.arange(self.draws.layout.size), self.ignored)}
            found.append(Alarm(np.True_, IGNORED, SampleWarning, facts, "ignored_coordinate"))
        if self.disorder:
            found.append(Alarm(np.True_, self.disorder.message, SampleWarning, {}, OUT_OF_ORDER))
        return found

    def dtype(self, values: PyTree = ()) -> Any:
        """The type to compute in, for a question about these values."""
        return working_dtype(self.draws.tree, values, self.scores, self.extras)


def gather(
    source: Source, scored: tuple[int, ...], tested: tuple[int, ...], probes: bool = True
) -> tuple[Inputs, Function | None]:
    """Return the `Inputs`, and a function for the log-density and score at new points, or None."""
    draws = dataclasses.replace(source.draws, tree=widened(source.draws.tree, "draws"))
    leading, log_weights = len(draws.axes), source.log_weights
    logdensity = by_column_if_needed(source.model.logdensity, draws)
    origin = far_origin(draws.tree, leading)
    function: Any = source.score if logdensity is None else logdensity
    far = origin is not None and callable(function)
    wide = far and runs_in_full(function, leading, draws.tree)
    with precision(wide):
        found = read_scores(draws, logdensity, source.score, bool(tested))
    scores = widened(found.scores, "score")
    if far and not wide:
        warn(
            "`draws` lie so far from zero, for their spread, that the model loses digits in "
            "float32, and it cannot run in float64 here. Turn on `jax_enable_x64`, centre the "
            "model, or pass `score` as a float64 array.",
            PrecisionWarning,
        )
    # An angle whose score is zero is uniform, which is a density like any other.
    periods = source.model.periods if tested else ()
    on_lines = tuple(j for j in tested if not periods[j]) if periods else tested
    if ignored := ignored_coordinates(draws, scores, on_lines):
        scored, tested = (tuple(j for j in x if j not in ignored) for x in (scored, tested))
    flaws = source.model.flaws if tested else None
    if probes and not flaws:
        with precision(wide):
            flaws = probe_model(draws, found, log_weights, tested, periods=periods)
    inputs = Inputs(
        Draws(subtract(draws.tree, origin), draws.axes, draws.layout),
        origin,
        scores,
        found.logs,
        log_weights,
        source.diverging,
        scored,
        tested,
        flaws,
        ignored,
        disorder_of(draws) if tested and probes and log_weights is None else None,
        source.superchains,
        periods,
    )
    return inputs, found.function if tested and not wide else None


def with_extras(inputs: Inputs, source: Source, extras: tuple[PerDraw, ...]) -> Inputs:
    draws = dataclasses.replace(source.draws, tree=without_halves(source.draws.tree))
    found = tuple(per_draw(extra.source, extra.name, draws, inputs.scores) for extra in extras)
    return dataclasses.replace(inputs, extras=found, extra_names=tuple(x.name for x in extras))


def tested_coordinates(
    scored: tuple[int, ...], extras: tuple[PerDraw, ...], dimension: int
) -> tuple[int, ...]:
    return tuple(range(dimension)) if any(takes_score(x.source) for x in extras) else scored
