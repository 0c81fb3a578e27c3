"""The blocks of a hierarchical model, for a compiled program to integrate out."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from cvjax._api.estimator import Estimator
from cvjax._api.reading import read_draws_or_run
from cvjax._blocks.compiled import BlockStructure
from cvjax._results.fallback import Response
from cvjax._runtime.arrays import fetched


def find_blocks(
    draws: PyTree, logdensity: Callable[[PyTree], Any] | None = None, *, chains: bool = False
) -> BlockStructure:
    """Find the blocks of coordinates that are independent given the rest, as group effects are.

    Call it once, outside `jax.jit`, on a pilot run. You can reuse the result with other draws, data
    and parameters: blocks that no longer suit the model lower the gain, but cause no bias. The
    arguments are those of `estimate`.

    Returns:
        A `BlockStructure`, to pass to `Conditional` as `blocks`.

    Example:
        ```python
        method = cvjax.Conditional(cvjax.Polynomial(2), blocks=cvjax.find_blocks(draws, logdensity))
        ```
    """
    source = read_draws_or_run(draws, logdensity, chains)
    source.require_no_angles("find_blocks")
    if source.model.logdensity is None:
        raise TypeError("`find_blocks` calls the model, so it needs `logdensity` as a function.")
    names = "draws", "log_weights", "diverging"
    source = dataclasses.replace(source, **{x: fetched(getattr(source, x)) for x in names})
    return Estimator(source, response=Response.IGNORE).blocks()
