"""How a network trained, and how an evidence adds up."""

from typing import Any

import numpy as np

from cvjax.evidence import Evidence
from cvjax.plot._shared import STYLES, axes_for


def training(result: Any, *, ax: Any = None) -> Any:
    """Draw the training curve of an `Estimate` or a `ControlVariate` from a network.

    Returns:
        The Matplotlib axes.

    Example:
        ```python
        cvjax.plot.training(cvjax.fit(jnp.sin, draws, logdensity, method=cvjax.Neural()))
        ```
    """
    if not getattr(result, "history", None):
        raise ValueError(
            "This result has no training history. Only `Neural` and `Lattice` keep one."
        )
    ax = axes_for(ax)
    for label in "training", "validation":
        if np.nanmax(result.history[label], initial=0) > 0:
            ax.semilogy(result.history["step"], result.history[label], label=label)
    ax.set(xlabel="step", ylabel="variance left, in standard units")
    ax.legend(frameon=False)
    return ax


def thermodynamic(result: Evidence, *, ax: Any = None) -> Any:
    """Draw the mean log-likelihood at each temperature. Its integral is the log evidence.

    Returns:
        The Matplotlib axes.

    Example:
        ```py
        cvjax.plot.thermodynamic(cvjax.evidence.thermodynamic(draws, t, loglikelihood, logprior))
        ```
    """
    if not isinstance(result, Evidence) or len(result.terms) != len(result.temperatures):
        raise ValueError("This needs the result of `cvjax.evidence.thermodynamic`.")
    ax, temperatures = axes_for(ax), np.asarray(result.temperatures)
    ax.plot(temperatures, result.plain_terms, "x", label="plain", **STYLES["plain"])
    errors = 2 * np.asarray(result.term_stderr)
    ax.errorbar(
        temperatures, result.terms, errors, fmt=".-", label="controlled", **STYLES["controlled"]
    )
    decades = 10 ** np.arange(np.ceil(np.log10(temperatures[1])), 1)
    ax.set_xscale("symlog", linthresh=decades[0])
    ax.set_xticks([0, *decades])
    ax.set(xlabel="temperature", ylabel="mean log-likelihood", xlim=(-temperatures[1] / 4, 1.2))
    ax.legend(frameon=False)
    return ax
