"""Check the shapes of what the user passed, and turn functions into arrays."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._bases.given import PerDraw
from cvjax._checks.flaws import UNWRAPPED, Flaws, marks
from cvjax._checks.order import OUT_OF_ORDER
from cvjax._checks.survey import Kinds
from cvjax._inputs.columns import IGNORED, by_column_if_needed, disorder_of, ignored_coordinates
from cvjax._inputs.digits import far_origin, runs_in_full, subtract, widened, working_dtype
from cvjax._inputs.draws import (
    Draws,
    per_draw,
    read_diverging,
    read_draws,
    read_log_weights,
    require_same_columns,
    takes_score,
)
from cvjax._inputs.evaluate import Function
from cvjax._inputs.gauge import Gauge
from cvjax._inputs.layout import Layout
from cvjax._inputs.rounding import Rounding
from cvjax._inputs.scores import probe_model, read_scores
from cvjax._runtime.alarms import Alarm, PrecisionWarning, SampleWarning, warn
from cvjax._runtime.arrays import constant


class Inputs(eqx.Module):
    """Arrays that agree in shape, and whose entries are yet to be checked.

    `draws` and `values` have had their origins subtracted, where they have one.

    Attributes:
        scored: The coordinates whose scores the method reads.
        tested: Those whose scores are tested, which are all if a function of the user's reads them.
        flaws: What a look at the model found, if there was one.
        ignored: The coordinates on which the log-density does not depend. No control uses them.
        disorder: What is wrong with the order of the draws, if anything.
        rounding: That of the values, if it is coarse enough to matter.
    """

    draws: Draws
    origin: PyTree | None
    values: PyTree
    value_origin: PyTree | None
    scores: PyTree | None
    logdensities: Array | None
    log_weights: Array | None
    extras: tuple[PyTree, ...]
    extra_names: tuple[str, ...] = eqx.field(static=True)
    values_name: str = eqx.field(static=True)
    scored: tuple[int, ...] = eqx.field(static=True)
    tested: tuple[int, ...] = eqx.field(static=True)
    diverging: Any = None
    targets: int = eqx.field(static=True, default=1)
    kinds: Kinds | None = None
    flaws: Flaws | None = eqx.field(static=True, default=None)
    ignored: tuple[int, ...] = eqx.field(static=True, default=())
    disorder: str | None = eqx.field(static=True, default=None)
    rounding: Rounding | None = None

    @property
    def controls(self) -> tuple[int, ...]:
        """The places of the extras that must have mean zero."""
        return tuple(place for place, name in enumerate(self.extra_names) if name == "controls")

    def alarms(self) -> list[Alarm]:
        """What was found as the inputs were read."""
        found = self.flaws.alarms() if self.flaws else []
        if self.ignored:
            facts = {"coordinates": np.isin(np.arange(self.draws.layout.size), self.ignored)}
            found.append(Alarm(np.True_, IGNORED, SampleWarning, facts, "ignored_coordinate"))
        if self.disorder:
            found.append(Alarm(np.True_, self.disorder, SampleWarning, {}, OUT_OF_ORDER))
        return found

    @property
    def dtype(self) -> Any:
        return working_dtype(self.draws.tree, self.values, self.scores, self.extras)

    @property
    def output(self) -> Layout:
        return Layout.of(self.values, len(self.draws.axes))


def gather(
    f: Any,
    draws: Draws,
    logdensity: Callable[[PyTree], Array] | None,
    score: Any,
    log_weights: Any,
    scored: tuple[int, ...],
    extras: tuple[PerDraw, ...] = (),
    values_name: str = "f",
    diverging: Any = None,
    probes: bool = True,
) -> tuple[Inputs, Function | None]:
    """Evaluate the integrands, the scores at the `scored` coordinates, and the extras.

    The second result gives the log-density and the score at other points, if that is possible.
    """
    leading = len(draws.axes)
    if logdensity is not None and score is not None:
        raise ValueError("Pass either `logdensity` or `score`, not both.")
    known = marks(logdensity, score)
    if logdensity is not None:
        # The density alone carries the derivative of the expectation.
        draws, log_weights = constant((draws, log_weights))
    log_weights = read_log_weights(log_weights, draws)
    gauge = Gauge(draws, score, log_weights)
    draws = dataclasses.replace(draws, tree=widened(draws.tree, "draws"))
    f, logdensity = (by_column_if_needed(x, draws) for x in (f, logdensity))
    needs_scores = reads_scores(scored, extras)
    origin = far_origin(draws.tree, leading)
    model: Any = score if logdensity is None else logdensity
    far = origin is not None and callable(model)
    wide = far and runs_in_full(model, leading, draws.tree)
    mode = functools.partial(jax.enable_x64, True) if wide else contextlib.nullcontext
    with mode():
        found = read_scores(draws, logdensity, score, needs_scores)
    scores = widened(found.scores, "score")
    values, rounding = gauge.measure(f, values_name)
    if Layout.of(values, leading).size == 0:
        raise ValueError(f"`{values_name}` has no entries.")
    evaluated = tuple(per_draw(extra.source, extra.name, draws, scores) for extra in extras)

    value_origin = far_origin(values, leading)
    if far and not wide:
        warn(
            "`draws` lie so far from zero, for their spread, that the model loses digits in "
            "float32, and it cannot run in float64 here. Turn on `jax_enable_x64`, centre the "
            "model, or pass `score` as a float64 array.",
            PrecisionWarning,
        )
    tested = tuple(range(draws.layout.size)) if reads_scores((), extras) else scored
    flaws = known if needs_scores else None
    ignored = ignored_coordinates(draws, scores, tested)
    scored, tested = (
        (tuple(j for j in x if j not in ignored) for x in (scored, tested))
        if ignored
        else (scored, tested)
    )
    if not flaws or (flaws.innocent and flaws.found[0][0] == UNWRAPPED):
        along = flaws.innocent if flaws else tested
        with mode():
            later = probe_model(draws, found, log_weights, along if probes else ())
        flaws = flaws.then(later) if flaws else later
    inputs = Inputs(
        Draws(subtract(draws.tree, origin), draws.axes, draws.layout),
        origin,
        subtract(values, value_origin),
        value_origin,
        scores,
        found.logs,
        log_weights,
        evaluated,
        tuple(extra.name for extra in extras),
        values_name,
        scored,
        tested,
        read_diverging(diverging, draws),
        kinds=_kinds(values, leading),
        flaws=flaws,
        ignored=ignored,
        disorder=disorder_of(draws) if tested and probes and log_weights is None else None,
        rounding=rounding,
    )
    return inputs, found.function if needs_scores and not wide else None


def _kinds(values: PyTree, leading: int) -> Kinds:
    leaves = jax.tree.leaves(values)
    flags = [np.full(x.shape[leading:], x.dtype == bool).ravel() for x in leaves]
    return Kinds(*[np.concatenate(flags)] * 2)


def reads_scores(scored: tuple[int, ...], extras: tuple[PerDraw, ...]) -> bool:
    return bool(scored) or any(takes_score(extra.source) for extra in extras)


def gather_scores(
    draws: PyTree,
    logdensity: Any,
    score: Any,
    chains: bool,
    log_weights: Any,
    diverging: Any = None,
    probes: bool = True,
) -> Inputs:
    """The inputs of a question about the draws and scores alone."""
    require_same_columns(draws, score)
    arrays = read_draws(draws, chains)
    scored = tuple(range(arrays.layout.size))
    nothing = np.zeros(arrays.axes, np.int8)
    return gather(
        nothing, arrays, logdensity, score, log_weights, scored, (), "f", diverging, probes
    )[0]
