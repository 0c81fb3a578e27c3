"""What can go wrong when a library keeps constrained draws, and we must map them back."""

from typing import Any

import numpy as np

from cvjax._checks.flaws import ROUNDED, UNWRAPPED, Flaws
from cvjax._runtime.alarms import PrecisionWarning, SampleWarning, listed, warn


def nudged(values: Any) -> Any:
    """Floats moved towards zero by their own rounding."""
    if not np.issubdtype(values.dtype, np.floating):
        return values
    limits = np.finfo(values.dtype)
    return values - np.sign(values) * np.maximum(limits.eps * np.abs(values), 2 * limits.tiny)


def digits_are_lost(draws: dict[str, Any], moved: dict[str, Any]) -> bool:
    """Warn if rounding the constrained draws, which gave `moved`, blurs the unconstrained ones.

    It does if a draw in a thousand moves by a twentieth of the spread, or if one is not finite.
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


def warn_of_angles(names: list[str], unwrapped: bool) -> None:
    """An angle that is sampled `unwrapped`, on the whole line, has no density there."""
    if names:
        uncontrolled = " It was sampled unwrapped, so no control moves it." if unwrapped else ""
        warn(
            f"{listed(names)} is an angle, so its mean, sd and quantiles depend on where the "
            "circle is cut. For the circular mean, report its sine and cosine with `derived`, and "
            f"take arctan2 of their means.{uncontrolled}",
            SampleWarning,
        )


def flaws_of(rounded: bool, unwrapped: Any) -> Flaws | None:
    """Stein's identity fails along the `unwrapped` angles, and everywhere if draws `rounded`."""
    kinds = {ROUNDED: rounded, UNWRAPPED: np.any(unwrapped)}
    found = tuple((kind, ()) for kind, holds in kinds.items() if holds)
    unaffected = () if rounded else tuple(np.flatnonzero(~np.asarray(unwrapped)).tolist())
    return Flaws(found, unaffected) if found else None
