"""An estimate on its way to the user: its units, its warnings and its shape."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from cvjax._inputs.digits import is_narrowed
from cvjax._inputs.layout import Layout
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import DECISIVE, outcome
from cvjax._runtime.alarms import Alarm, Names, findings, raise_or_warn
from cvjax._runtime.arrays import is_traced, namespace, to_device

# The fields of an `Estimate` that have an entry for each answer.
_ENTRIES = (
    *("value", "stderr", "plain", "plain_stderr", "dof", "plain_dof"),
    *("details", "members", "tail_k", "_failed"),
)


class Reply(NamedTuple):
    """An estimate shaped (rows, columns), and its alarms, which are yet to be raised.

    Attributes:
        answer_names: A function from the names of the rows to the names of the answers.
        draw: The layout of a draw, which names the coordinates.
    """

    result: Estimate
    alarms: list[Alarm]
    answer_names: Callable[[list[str]], list[str]]
    draw: Layout

    def concerned(self, rows: int) -> dict[str, Any]:
        """For each finding that holds, a mask of its rows. One that names no rows has them all."""
        found: dict[str, Any] = {}
        for alarm in self.alarms:
            for name, holds in findings([alarm]).items():
                if holds:
                    named = np.asarray(alarm.facts.get("quantities", np.ones(rows, bool)))
                    found[name] = named.reshape(rows, -1).any(1) | found.get(name, False)
        return found

    def announce(self, rows: list[str], said: frozenset[str] = frozenset()) -> frozenset[str]:
        """Raise or warn, skipping findings already `said`. Return `said` plus those that hold."""
        failed = self.result._failed

        def quantities(count: int) -> list[str]:
            if count == len(rows):
                return rows
            names = self.answer_names(rows)
            return [name for name in names for _ in range(count // len(names))]

        def sequel(alarm: Alarm) -> str:
            if alarm.finding not in DECISIVE or is_traced(failed):
                return ""
            return outcome(self.result._response, np.asarray(failed).any(1), rows)

        fresh = [alarm for alarm in self.alarms if alarm.finding not in said]
        raise_or_warn(fresh, Names(quantities, lambda _: self.draw.names("x")), sequel)
        raised = {} if is_traced(self.alarms) else findings(self.alarms)
        return said | {name for name, holds in raised.items() if holds}


def reshaped(result: Estimate, shape: Callable[[Array], PyTree]) -> Estimate:
    """Apply `shape` to every array that has an entry for each answer."""
    fields = {name: jax.tree.map(shape, getattr(result, name)) for name in _ENTRIES}
    return dataclasses.replace(result, **fields)


def in_user_units(result: Estimate, origin: Any, unit: Any, floor: Any) -> Estimate:
    """Undo the host's centring and scaling, in float64 since float32 cannot hold the result."""
    fields = {name: getattr(result, name) for name in _ENTRIES[:4]}
    for name, x in fields.items():
        if (origin is not None or unit is not None) and not is_traced(x):
            x = np.asarray(x, np.float64)
        x = x if unit is None else x * unit
        if "stderr" in name and floor is not None:
            x = namespace(x, floor).maximum(x, floor.astype(x.dtype))
        fields[name] = x if "stderr" in name or origin is None else x + origin
    return dataclasses.replace(result, **fields)


def delivered(result: PyTree) -> PyTree:
    """Convert to JAX arrays, except for float64 arrays whose digits JAX would drop."""
    wide, rest = eqx.partition(result, lambda x: is_narrowed(x) and x.dtype.kind == "f")
    return eqx.combine(wide, to_device(rest))
