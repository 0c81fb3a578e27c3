"""What a fit reports besides its estimates."""

import equinox as eqx
import jax
from jaxtyping import Array

from cvjax._runtime.alarms import Alarm


class Report(eqx.Module):
    """What a method reports about its fit: its choices for each integrand, and any alarms.

    Attributes:
        details: Choices such as the order or the penalty, as arrays with an entry per integrand.
        members: The weight of each member of a blend, also with an entry for each integrand.
        history: Curves recorded during training.
    """

    details: dict[str, Array] = eqx.field(default_factory=dict)
    members: dict[str, Array] = eqx.field(default_factory=dict)
    alarms: tuple[Alarm, ...] = ()
    history: dict[str, Array] = eqx.field(default_factory=dict)

    def __or__(self, other: "Report") -> "Report":
        return Report(
            self.details | other.details,
            self.members | other.members,
            self.alarms + other.alarms,
            self.history | other.history,
        )


def last_of(reports: Report) -> Report:
    """From reports stacked over fits, the choices of the last fit and the alarms of all."""
    choices = reports.details, reports.members, reports.history
    details, members, history = jax.tree.map(lambda x: x[-1], choices)
    return Report(details, members, reports.alarms, history)
