"""Finished runs of other libraries, as arguments for `cvjax.estimate`."""

from ._arviz import from_arviz
from ._numpyro import from_numpyro
from ._run import Run, from_draws

__all__ = ["Run", "from_arviz", "from_draws", "from_numpyro"]
