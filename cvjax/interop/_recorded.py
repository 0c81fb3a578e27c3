"""Compare a model with what a run recorded. Other data give other scores, and a wrong answer."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from cvjax._runtime.alarms import listed


def spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def spread(values: dict[str, Any], most: int) -> dict[str, np.ndarray]:
    """Evenly spaced draws from all the chains, on one axis."""

    def take(x: np.ndarray) -> np.ndarray:
        return x[np.unravel_index(spaced(x.shape[0] * x.shape[1], most), x.shape[:2])]

    return {name: take(np.asarray(x)) for name, x in values.items()}


def total(logs: list[Any]) -> np.ndarray:
    """Sum pointwise terms by (chain, draw), skipping any not finite, as for a missing datum."""
    flat = (np.asarray(x).reshape(*x.shape[:2], -1) for x in logs)
    return np.sum([np.where(np.isfinite(x), x, 0).sum(2, float) for x in flat], 0)


def refuse_chains(differ: Bool[np.ndarray, " chains"], labels: Any, what: str, advice: str) -> None:
    if differ.all():
        raise ValueError(
            f"The model and its data do not give the {what} that the trace recorded. {advice}"
        )
    if differ.any():
        chains = listed([f"chain {i}" for i in labels[differ]])
        raise ValueError(
            f"The model and its data do not give the {what} that the trace recorded in {chains}, "
            "though they do in the rest. If the chains were sampled with different data, as over "
            "imputations, summarise each part with its own data, and then pool the estimates."
        )


def same_values(ours: Any, theirs: Any) -> bool:
    """Whether two arguments hold the same data. NaN, as for a missing datum, equals NaN."""
    if ours is theirs:
        return True
    try:
        a, b = np.asarray(ours), np.asarray(theirs)
        if a.dtype.kind == b.dtype.kind == "f":
            # In 32-bit mode, the model sees an array and its copy in JAX as the same.
            coarser = min(a.dtype, b.dtype, key=lambda x: x.itemsize)
            a, b = a.astype(coarser), b.astype(coarser)
        return a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all())
    except TypeError:
        # NumPy cannot read JAX's random keys.
        return bool(np.all(ours == theirs))
