"""What can go wrong when a library keeps constrained draws, and we must map them back."""

from typing import Any

import numpy as np

from cvjax._checks.flaws import ROUNDED, Flaws
from cvjax._runtime.alarms import PrecisionWarning, listed, warn


def nudged(values: Any) -> Any:
    """Floats moved towards zero by their own rounding."""
    if not np.issubdtype(values.dtype, np.floating):
        return values
    limits = np.finfo(values.dtype)
    return values - np.sign(values) * np.maximum(limits.eps * np.abs(values), 2 * limits.tiny)


def digits_are_lost(draws: dict[str, Any], moved: dict[str, Any]) -> bool:
    """Whether rounding the constrained draws blurs the unconstrained `draws`. If so, it warns.

    `moved` are the unconstrained draws after that rounding. They count as blurred if a draw in a
    thousand moves by a twentieth of the spread, or if any draw is not finite.
    """

    def blurred(name: str) -> bool:
        ours, other = (
            np.asarray(x[name]).reshape(-1, np.size(x[name][0, 0])) for x in (draws, moved)
        )
        if not np.isfinite(ours).all():
            return True
        spread = ours.std(0)
        return (~(np.abs(ours - other) <= 0.05 * spread) & (spread > 0)).any(1).mean() > 1e-3

    if names := [name for name in draws if np.size(draws[name]) and blurred(name)]:
        warn(
            f"The stored draws of {listed(names)} have rounded onto or near a boundary and lost "
            "their digits, so control variates would be wrong, and `summary` gives the plain "
            "estimates unless `fallback=False`. Sample in higher precision, or pass the sampler's "
            "unconstrained draws.",
            PrecisionWarning,
        )
    return bool(names)


def flaws_of(rounded: bool) -> Flaws | None:
    """The flaw for draws that lost their digits: Stein's identity then fails everywhere."""
    return Flaws(((ROUNDED, ()),)) if rounded else None


def periods_of(are_angles: Any) -> tuple[float, ...]:
    """The period of each flat coordinate: 2 pi for an angle, else 0. Empty if none is an angle."""
    return tuple((2 * np.pi * np.asarray(are_angles)).tolist()) if np.any(are_angles) else ()
