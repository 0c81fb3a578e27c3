"""What a fit has to say besides its numbers."""

import equinox as eqx
import jax
from jaxtyping import Array

from ._alarms import Alarm


class Report(eqx.Module):
    """Choices made for each integrand, and alarms.

    Attributes:
        details: Such as the order or the penalty, each an array with an entry for each integrand.
        members: The weight of each member of a blend, likewise.
    """

    details: dict[str, Array] = eqx.field(default_factory=dict)
    members: dict[str, Array] = eqx.field(default_factory=dict)
    alarms: tuple[Alarm, ...] = ()

    def __or__(self, other: "Report") -> "Report":
        return Report(
            self.details | other.details, self.members | other.members, self.alarms + other.alarms
        )


def last_of(reports: Report) -> Report:
    """From reports stacked over fits, the choices of the last fit and the alarms of all."""
    details, members = jax.tree.map(lambda x: x[-1], (reports.details, reports.members))
    return Report(details, members, reports.alarms)
