"""Errors and warnings that depend on array values, and so must travel out of compiled code."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

from cvjax._runtime.arrays import fetched, namespace, record

Listener = Callable[[str, type[Warning]], Any]
_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("cvjax", default=None)


class CVJaxWarning(UserWarning):
    """The base class of every warning that cvjax gives."""


class PrecisionWarning(CVJaxWarning):
    """An input has too few digits, because of its floating-point type or how it was stored."""


class FallbackWarning(CVJaxWarning):
    """The requested fit gave an unusable answer, so a safer fit took its place."""


class ConvergenceWarning(CVJaxWarning):
    """An iterative fit stopped early. The estimate is valid, but less precise than it could be."""


class SteinWarning(CVJaxWarning):
    """The model or its scores break Stein's identity, so the controls may bias the estimate."""


class SampleWarning(CVJaxWarning):
    """The draws are too few, too unevenly weighted or too poorly mixed for a reliable error bar."""


class TailWarning(SampleWarning):
    """A few draws in a tail dominate the estimate, so its error bar may be too small."""


class Names(NamedTuple):
    """What messages call the integrands and the coordinates, found only if a message needs them."""

    quantities: Callable[[int], list[str]] = lambda count: [f"f[{i}]" for i in range(count)]
    coordinates: Callable[[int], list[str]] = lambda count: [f"x[{i}]" for i in range(count)]


@record
class Alarm:
    """A condition computed on the device, and what to say if it holds.

    `message` is a format string or a function of `facts`. Leading axes, from a map over folds or
    integrands, are allowed: the message then uses the first entry that is raised. A fact called
    `quantities` or `coordinates` is a mask, and reaches the message as the names that it selects.

    Attributes:
        raised: A boolean array, of NumPy or of JAX.
        finding: For a warning, its key in `Estimate.findings`. The default comes from its class.
    """

    raised: Any
    message: str | Callable[..., str] = eqx.field(static=True)
    category: type[Exception] = eqx.field(static=True, default=ValueError)
    facts: dict[str, Any] = eqx.field(default_factory=dict)
    finding: str = eqx.field(static=True, default="")

    @property
    def fatal(self) -> bool:
        return not issubclass(self.category, Warning)

    def text(self, names: Names = Names()) -> str | None:
        """The message, if the alarm is raised."""
        raised = np.asarray(jax.device_get(self.raised))
        if not raised.any():
            return None
        first = np.unravel_index(raised.argmax(), raised.shape)
        facts: dict[str, Any] = {
            name: np.asarray(fact)[first] for name, fact in jax.device_get(self.facts).items()
        }
        for kind in facts.keys() & Names._fields:
            labels = getattr(names, kind)(len(facts[kind]))
            facts[kind] = listed([label for label, flag in zip(labels, facts[kind]) if flag])
        return (self.message.format if isinstance(self.message, str) else self.message)(**facts)


def any_raised(alarms: Iterable[Alarm]) -> Bool[Array, ""]:
    raised = [flag.any() for flag in fetched([alarm.raised for alarm in alarms])]
    return namespace(raised).asarray(raised, bool).any()


def nan_if_failed(alarms: Iterable[Alarm], array: Array) -> Array:
    """`array`, or NaN if an error is raised. It multiplies, so that derivatives are NaN too."""
    failed = any_raised(alarm for alarm in alarms if alarm.fatal)
    return array * namespace(failed).where(failed, np.nan, 1).astype(array.dtype)


def raise_or_warn(
    alarms: Iterable[Alarm], names: Names = Names(), sequel: Callable[[Alarm], str] = lambda _: ""
) -> None:
    """Raise the first error, or else warn once for each finding. Traced alarms stay silent.

    `sequel` gives what to add to a warning.
    """
    said = set()
    for alarm in sorted(alarms, key=lambda alarm: not alarm.fatal):
        if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(alarm)):
            continue
        if (cause := alarm.finding or alarm.message) not in said and (text := alarm.text(names)):
            if not issubclass(alarm.category, Warning):
                raise alarm.category(text)
            said.add(cause)
            warn(f"{text} {sequel(alarm)}".rstrip(), alarm.category)


def findings(alarms: Iterable[Alarm]) -> dict[str, Bool[Array, ""]]:
    """Whether each kind of warning is raised."""
    found: dict[str, Any] = {}
    for alarm in alarms:
        if not alarm.fatal:
            key = alarm.finding or alarm.category.__name__.removesuffix("Warning").lower()
            found[key] = alarm.raised.any() | found.get(key, False)
    return found


def listed(names: list[str], most: int = 6) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


@contextlib.contextmanager
def redirected(listener: Listener) -> Iterator[None]:
    """Hand cvjax's warnings to `listener`, in this thread alone.

    Python's `warnings` has one state for the process, which threads would overwrite for each other.
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if listener := _listener.get():
        listener(message, category)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cvjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
