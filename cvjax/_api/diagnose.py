"""Whether draws and scores can be trusted."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from cvjax._api.posterior import from_arguments
from cvjax._results.diagnosis import Diagnosis


def diagnose(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
    superchains: int | None = None,
    period: PyTree = None,
) -> Diagnosis:
    """Report whether the log-density is sound, the scores match the draws, and the draws suffice.

    The arguments are those of `estimate`, which runs the same checks and warns. Call it once
    outside `jax.jit`, since only an eager call can probe the log-density itself.

    Returns:
        A `Diagnosis`. Its `problems` are empty if all is well.

    Example:
        ```python
        print(cvjax.diagnose(draws, logdensity))
        ```
    """
    given = draws, logdensity, score, chains, log_weights, diverging, superchains, period
    return from_arguments(*given, fallback=False).diagnose()
