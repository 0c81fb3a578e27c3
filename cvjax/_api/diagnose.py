"""The full report on whether draws and scores can be trusted."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from cvjax._checks.causes import Symptoms, likely_cause, symptoms
from cvjax._checks.identity import TRIALS, IdentityTest
from cvjax._checks.survey import survey
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs, gather_scores
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import location_and_scale
from cvjax._results.table import as_text, entries, is_printable, shortened
from cvjax._runtime.alarms import Alarm, SteinWarning, listed, nan_if_failed, raise_or_warn, warn
from cvjax._runtime.compile import compiled_quickly, is_traced
from cvjax._runtime.public import public


@public("cvjax")
class Diagnosis(eqx.Module):
    """Checks of the draws and their scores, as returned by `cvjax.diagnose`. Print it.

    Attributes:
        statistic: The largest of the `z_scores` in size.
        threshold: What `statistic` exceeds about once in 1,000 runs with correct input.
        z_scores: The means of three simple controls, `"shift"`, `"scale"` and `"shape"`, as
            normal deviates. Each is shaped like a draw.
        effective_draws: How many independent draws the sample is worth, in each coordinate.
    """

    statistic: Float[Array, ""]
    threshold: float = eqx.field(static=True)
    z_scores: dict[str, PyTree[Array]]
    effective_draws: PyTree[Array]
    _symptoms: Symptoms
    _alarms: list[Alarm]
    _scored: tuple[int, ...] = eqx.field(static=True)

    @property
    def problems(self) -> list[str]:
        """What `estimate` would warn of, in words. It is empty if all is well."""
        messages = [self._identity(), *(alarm.text() for alarm in self._alarms)]
        return [message for message in messages if message]

    def __repr__(self) -> str:
        if not is_printable(self, self.statistic):
            return super().__repr__()
        columns = zip(self._names(), self._deviates().T, entries(self.effective_draws))
        rows = [[name, *(f"{z:.1f}" for z in zs), f"{ess:.0f}"] for name, zs, ess in columns]
        title = f"Stein's identity as z-scores, which fail beyond {self.threshold:.1f}"
        table = as_text(title, [["", *TRIALS, "effective draws"], *shortened(rows)])
        return "\n".join([table, *(self.problems or ["No problem was found."])])

    def _names(self) -> list[str]:
        return Layout.of(self.effective_draws, 0).names("x")

    def _deviates(self) -> np.ndarray:
        return np.stack([entries(self.z_scores[trial]) for trial in TRIALS])

    def _identity(self) -> str | None:
        if not self.statistic > self.threshold:
            return None
        deviates, names = self._deviates(), self._names()
        failed = np.flatnonzero((np.abs(deviates) > self.threshold).any(0))
        cause = likely_cause(self._symptoms, deviates[:, self._scored], self.threshold)
        return (
            f"The scores fail Stein's identity at {listed([names[j] for j in failed])} "
            f"(z = {self.statistic:.1f}, limit {self.threshold:.1f}), so control variates will "
            f"give a wrong answer. Most likely {cause} `cvjax.diagnose` has the full report."
        )


def diagnose(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
) -> Diagnosis:
    """Check that the scores belong to the draws, and that the draws are enough.

    The arguments are those of `estimate`, which runs the same checks and warns.
    """
    inputs = gather_scores(draws, logdensity, score, chains, log_weights, diverging)
    diagnosis, alarms = _diagnose(inputs)
    raise_or_warn(alarms)
    return diagnosis


def warn_of_scores(inputs: Inputs, statistic: Array, threshold: float) -> None:
    """Finding the cause takes more code, which is compiled only if it is needed."""
    if not is_traced((statistic, inputs)) and jax.device_get(statistic) > threshold:
        message = _diagnose(inputs)[0]._identity()
        if message:
            warn(message, SteinWarning)


@compiled_quickly
def _diagnose(inputs: Inputs) -> tuple[Diagnosis, list[Alarm]]:
    sample, _, alarms = flatten(inputs)
    centre, spread = location_and_scale(sample.shifted, sample.weights)
    scale = jnp.where(spread > 0, spread, 1)
    found = survey(
        sample._replace(raw_values=sample.shifted, centre=centre, scale=scale, targets=1),
        inputs.tested,
        inputs.controls,
    )
    deviates = jnp.zeros((len(TRIALS), sample.dimension), scale.dtype)
    deviates = nan_if_failed(
        alarms, deviates.at[:, inputs.tested].set(found.z_scores.reshape(len(TRIALS), -1))
    )
    unflatten = inputs.draws.layout.unflatten
    diagnosis = Diagnosis(
        nan_if_failed(alarms, found.statistic),
        found.threshold,
        dict(zip(TRIALS, map(unflatten, deviates))),
        unflatten(nan_if_failed(alarms, found.effective_draws)),
        symptoms(IdentityTest(sample, inputs.tested), sample),
        [*alarms, *found.alarms],
        inputs.tested,
    )
    return diagnosis, alarms
