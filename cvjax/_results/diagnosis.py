"""The full report on whether draws and scores can be trusted."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._checks.draws import DrawChecks
from cvjax._checks.flaws import INVALIDATING
from cvjax._checks.identity import TRIALS
from cvjax._checks.integrands import check_integrands
from cvjax._checks.order import OUT_OF_ORDER
from cvjax._data.kinds import Kinds
from cvjax._data.sample import Sample, with_values
from cvjax._inputs.layout import Layout
from cvjax._results.table import as_text, entries, is_printable, shortened
from cvjax._runtime.alarms import Alarm, Names, findings, nan_if_failed
from cvjax._runtime.arrays import with_dtype

_ONLY_REPORTED = *INVALIDATING, OUT_OF_ORDER, "ignored_coordinate"


class Diagnosis(eqx.Module):
    """Checks of the draws and their scores, as returned by `cvjax.diagnose`. Print it.

    Attributes:
        statistic: The largest absolute value of the `z_scores`.
        threshold: The limit for `statistic`. With correct input, well under 1% of runs exceed it.
        z_scores: The means of four simple controls, `"shift"`, `"scale"`, `"shape"` and
            `"cross"`, as normal deviates. Each is shaped like a draw.
        effective_draws: How many independent draws the sample is worth, in each coordinate.
        nested_rhat: The nested R-hat of each coordinate, or None without `superchains`.
        findings: As for `Estimate`. Given a log-density in an eager call, they include `"wall"`,
            `"jump"`, `"false_gradient"`, `"steep_slope"` and `"unseen_mass"`.
    """

    statistic: Float[Array, ""]
    threshold: float = eqx.field(static=True)
    z_scores: dict[str, PyTree[Array]]
    effective_draws: PyTree[Array]
    findings: dict[str, Array]
    nested_rhat: PyTree[Array] | None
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
        heading = ["", *TRIALS, "effective draws"]
        if self.nested_rhat is not None:
            heading.append("nested R-hat")
            rows = [[*row, f"{x:.3f}"] for row, x in zip(rows, entries(self.nested_rhat))]
        table = as_text(title, [heading, *shortened(rows)])
        return "\n".join([table, *(self.problems or ["No problem was found."])])

    def _names(self) -> list[str]:
        return list(self._labels) or Layout.of(self.effective_draws, 0).names("x")

    def _deviates(self) -> np.ndarray:
        return np.stack([entries(self.z_scores[trial]) for trial in TRIALS])


def describe(
    read: tuple[Sample, DrawChecks, list[Alarm], tuple[int, ...]], layout: Layout
) -> tuple[Diagnosis, list[Alarm]]:
    """The diagnosis, and the alarms that must be raised and not only reported in it.

    `read` has the sample, its checks, the inputs' alarms and the tested coordinates.
    """
    sample, found, alarms, tested = read
    nothing = np.zeros(layout.size, bool)
    own = check_integrands(with_values(sample, sample.shifted), Kinds(nothing, nothing), found)
    numbers = abs(found.z_scores).max(initial=0), found.z_scores, own.effective_draws
    dtype = sample.weights.dtype
    statistic, deviates, effective = (nan_if_failed(alarms, x) for x in with_dtype(numbers, dtype))
    unflatten, every = layout.unflatten, [*alarms, *own.alarms]
    if len(tested) < layout.size:
        # A coordinate that was not tested has the deviate zero.
        deviates = deviates @ np.eye(layout.size, dtype=dtype)[list(tested)]
    z_scores: dict[str, Any] = dict(zip(TRIALS, map(unflatten, deviates)))
    diagnosis = Diagnosis(
        statistic,
        found.threshold,
        z_scores,
        unflatten(effective),
        findings(every),
        jax.tree.map(unflatten, with_dtype(found.nested_rhat, dtype)),
        with_dtype(every, dtype),
    )
    return diagnosis, [alarm for alarm in alarms if alarm.finding not in _ONLY_REPORTED]
