"""The full report on whether draws and scores can be trusted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from cvjax._api.pipeline import Checked, as_run, delivered, execute, is_run
from cvjax._checks.flaws import INVALIDATING
from cvjax._checks.identity import TRIALS
from cvjax._checks.order import OUT_OF_ORDER
from cvjax._inputs.gather import gather_scores
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import location_and_scale
from cvjax._results.table import as_text, entries, is_printable, shortened
from cvjax._runtime.alarms import Alarm, Names, findings, nan_if_failed, raise_or_warn
from cvjax._runtime.arrays import namespace, with_dtype

_ONLY_REPORTED = *INVALIDATING, OUT_OF_ORDER, "ignored_coordinate"


class Diagnosis(eqx.Module):
    """Checks of the draws and their scores, as returned by `cvjax.diagnose`. Print it.

    Attributes:
        statistic: The largest of the `z_scores` in size.
        threshold: What `statistic` exceeds in well under 1% of runs with correct input.
        z_scores: The means of four simple controls, `"shift"`, `"scale"`, `"shape"` and
            `"cross"`, as normal deviates. Each is shaped like a draw.
        effective_draws: How many independent draws the sample is worth, in each coordinate.
        findings: As for `Estimate`. Given a log-density in an eager call, they include `"wall"`,
            `"jump"`, `"false_gradient"`, `"steep_slope"` and `"unseen_mass"`.
    """

    statistic: Float[Array, ""]
    threshold: float = eqx.field(static=True)
    z_scores: dict[str, PyTree[Array]]
    effective_draws: PyTree[Array]
    findings: dict[str, Array]
    _alarms: list[Alarm]
    _labels: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

    @property
    def problems(self) -> list[str]:
        """What `estimate` would warn of, in words. It is empty if all is well."""
        names = Names(coordinates=lambda _: self._names())
        return [message for alarm in self._alarms if (message := alarm.text(names))]

    def __repr__(self) -> str:
        if not is_printable(self, self.statistic):
            return super().__repr__()
        columns = zip(self._names(), self._deviates().T, entries(self.effective_draws))
        rows = [[name, *(f"{z:.1f}" for z in zs), f"{ess:.0f}"] for name, zs, ess in columns]
        title = f"Stein's identity as z-scores, which fail beyond {self.threshold:.1f}"
        table = as_text(title, [["", *TRIALS, "effective draws"], *shortened(rows)])
        return "\n".join([table, *(self.problems or ["No problem was found."])])

    def _names(self) -> list[str]:
        return list(self._labels) or Layout.of(self.effective_draws, 0).names("x")

    def _deviates(self) -> np.ndarray:
        return np.stack([entries(self.z_scores[trial]) for trial in TRIALS])


def diagnose(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
) -> Diagnosis:
    """Check the log-density, that the scores belong to the draws, and that the draws are enough.

    The arguments are those of `estimate`, which runs the same checks and warns. Call it once
    outside `jax.jit`, since only an eager call can probe the log-density itself.

    Returns:
        A `Diagnosis`. Its `problems` are empty if all is well.

    Example:
        ```python
        print(cvjax.diagnose(draws, logdensity))
        ```
    """
    if is_run(draws, logdensity):
        others = {"score": score, "log_weights": log_weights, "diverging": diverging}
        return diagnose(**as_run(draws, logdensity, others))
    inputs = gather_scores(draws, logdensity, score, chains, log_weights, diverging)
    diagnosis, alarms = execute(_diagnose, inputs, inputs.draws.layout)
    raise_or_warn(alarms)
    return delivered(dataclasses.replace(diagnosis, _labels=inputs.draws.layout.labels))


def _diagnose(checked: Checked, layout: Layout) -> tuple[Diagnosis, list[Alarm]]:
    sample, alarms = checked.sample, checked.alarms
    centre, spread = location_and_scale(sample.shifted, sample.weights)
    scale = namespace(spread).where(spread > 0, spread, 1)
    found = checked._replace(kinds=None).survey(
        sample._replace(raw_values=sample.shifted, centre=centre, scale=scale)
    )
    numbers = found.statistic, found.z_scores, found.effective_draws
    statistic, deviates, effective = (
        nan_if_failed(alarms, x) for x in with_dtype(numbers, scale.dtype)
    )
    unflatten, every = layout.unflatten, [*alarms, *found.alarms]
    # A coordinate that was not tested has the deviate zero.
    deviates = (
        deviates @ np.eye(layout.size, dtype=deviates.dtype)[list(checked.tested)]
        if len(checked.tested) < layout.size
        else deviates
    )
    z_scores: dict[str, Any] = dict(zip(TRIALS, map(unflatten, deviates)))
    diagnosis = Diagnosis(
        statistic,
        found.threshold,
        z_scores,
        unflatten(effective),
        findings(every),
        with_dtype(every, scale.dtype),
    )
    return diagnosis, [alarm for alarm in alarms if alarm.finding not in _ONLY_REPORTED]
