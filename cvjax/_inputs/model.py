"""What is known of a model, apart from its draws."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from cvjax._checks.flaws import Flaws

# From flat points to their log-densities and scores.
Oracle = Callable[
    [Float[np.ndarray, "m d"]], tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m d"]]
]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model, as every reader describes it. With stored scores, it may have no function at all.

    It can stand wherever a log-density can, which is how `estimate(f, **run)` learns of its flaws.

    Attributes:
        logdensity: A JAX function of one of the sampler's draws.
        oracle: Replaces `logdensity`, for a model that JAX cannot trace.
        constrain: The named variables at one of the sampler's draws, if that is a JAX function.
        named_at: Replaces `constrain`, for a model that JAX cannot trace. It takes many flat draws.
        labels: For some named variables, the labels along each axis.
        align: Puts labelled values for each draw in the order that the reader gave the draws.
        separator: What stands between the labels in the name of an entry.
        periods: The period of each of the sampler's flat coordinates, with 0 for a line. It is
            empty if none is an angle.
        circular: The named variables that are angles in radians, however they were sampled.
        flaws: What the reader's probe found.
        unnormalised: Why the density may lack constants, if it may.
        log_terms: From the names of the prior's sites, or None for the top level, to a `LogTerms`.
        outcome: From an observed site and new data, to `cdf(y, draw)` or to an `Outcome`.
    """

    logdensity: Callable[[PyTree], Any] | None = None
    oracle: Oracle | None = None
    constrain: Callable[[PyTree], PyTree] | None = None
    named_at: Callable[[Float[np.ndarray, "m d"]], dict[str, np.ndarray]] | None = None
    labels: Mapping[str, list[Any]] = dataclasses.field(default_factory=dict)
    align: Callable[[Any], Any] | None = None
    separator: str = ", "
    periods: tuple[float, ...] = ()
    circular: tuple[str, ...] = ()
    flaws: Flaws | None = None
    unnormalised: str | None = None
    log_terms: Callable[[list[str] | None], Any] | None = None
    outcome: Callable[[str, dict[str, Any]], Any] | None = None

    @classmethod
    def of(cls, logdensity: Any) -> "Model":
        """Wrap a `logdensity` argument. A run's `Model` loses its names: the draws may differ."""
        if isinstance(logdensity, Model):
            kept = "logdensity", "periods", "flaws", "unnormalised"
            return cls(**{name: getattr(logdensity, name) for name in kept})
        return cls(logdensity)

    def __call__(self, draw: PyTree) -> Any:
        if self.logdensity is None:
            raise TypeError("This run has stored scores, and no log-density to call.")
        return self.logdensity(draw)
