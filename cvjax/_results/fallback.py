"""What a failed check does to an estimate."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from cvjax._checks.coupling import SHARED_SEED
from cvjax._checks.flaws import INVALIDATING, LEAK
from cvjax._checks.order import OUT_OF_ORDER
from cvjax._error_bars.batches import Mean
from cvjax._runtime.alarms import Alarm, any_raised, listed
from cvjax._runtime.arrays import namespace

# The findings that change an estimate, besides being warned of.
DECISIVE = (*INVALIDATING, "rare_threshold", SHARED_SEED, OUT_OF_ORDER)
# Controls that avoid a flaw do nothing for a quantity that depends on the flawed coordinates. A
# quantity that gains less than this is assumed to be one of those, and gets the plain estimate.
_WORTHWHILE = 1.25
# A leak (a small bias that the probe cannot rule out) is warned of if it caps the gain below this.
_AMPLE = 100


class Response(enum.Enum):
    """What to do with an estimate that a check has failed."""

    # Give the plain estimate.
    PLAIN = enum.auto()
    # As `PLAIN`, but the controls already avoid the flaws that the probe found.
    AVOID = enum.auto()
    # Keep the value, and let its error bar reach the plain estimate.
    WIDEN = enum.auto()
    IGNORE = enum.auto()


def on_failure(fallback: bool, keeps_value: bool = False) -> Response:
    """What the argument `fallback` asks for."""
    if not isinstance(fallback, bool | np.bool_):
        raise TypeError(f"`fallback` must be True or False, not {fallback!r}.")
    return Response.IGNORE if not fallback else Response.WIDEN if keeps_value else Response.PLAIN


def with_leak(
    controlled: Mean, plain: Mean, effective_draws: Array, alarms: list[Alarm]
) -> tuple[Mean, list[Alarm]]:
    """Add to the error any bias that the probe could not rule out.

    Where that bias exceeds the plain error, give the plain estimate.
    """
    leak = next((alarm for alarm in alarms if alarm.finding == LEAK), None)
    if leak is None:
        return controlled, alarms
    # The leak's size is in sds of one draw, and sd^2 = plain variance * effective draws.
    xp = namespace(controlled, plain)
    bias = leak.facts["size"] ** 2 * plain.variance * effective_draws
    matters = (bias > controlled.variance) & (_AMPLE * bias > plain.variance)
    variance = controlled.variance + bias.astype(controlled.variance.dtype)
    controlled = dataclasses.replace(controlled, variance=variance)
    controlled = jax.tree.map(lambda a, b: xp.where(bias > plain.variance, a, b), plain, controlled)
    raised = dataclasses.replace(leak, raised=matters.any())
    return controlled, [raised if alarm is leak else alarm for alarm in alarms]


def respond(
    response: Response, controlled: Mean, plain: Mean, rare: Array, alarms: list[Alarm]
) -> tuple[Mean, Bool[Array, " k"]]:
    """The answers to report, and a mask of those that failed a check."""
    xp = namespace(controlled, plain)
    causes = (
        SHARED_SEED,
        OUT_OF_ORDER,
        *(("stein",) if response is Response.AVOID else INVALIDATING),
    )
    failed = rare | any_raised(alarm for alarm in alarms if alarm.finding in causes)
    if response is Response.AVOID:
        failed = failed | ~(_WORTHWHILE * controlled.variance < plain.variance)
    if response is Response.IGNORE:
        return controlled, failed
    if response is Response.WIDEN:
        reach = plain.variance + (controlled.value - plain.value) ** 2
        wide = Mean(plain.value, xp.maximum(reach, controlled.variance), plain.dof, plain.tail_k)
        wide = jax.tree.map(lambda a, b: xp.where(failed, a, b), wide, controlled)
        return dataclasses.replace(wide, value=controlled.value), failed
    return jax.tree.map(lambda a, b: xp.where(failed, a, b), plain, controlled), failed


def outcome(response: Response, failed: Any, names: list[str]) -> str:
    """What was done, in words."""
    which = listed([name for name, flag in zip(names, failed) if flag])
    if response is Response.IGNORE:
        return "With `fallback=False`, the estimates were left as they are."
    if response is Response.WIDEN:
        return f"The error bar of {which} was widened to reach the plain estimate."
    if np.all(failed):
        return "So the result holds the plain estimates."
    spared = "use only controls that leave those variables alone"
    if not np.any(failed):
        return f"The estimates {spared}." * (response is Response.AVOID)
    return f"So {which} fell back to plain." + f" The others {spared}." * (
        response is Response.AVOID
    )
