"""Finished runs of other libraries, as arguments for `cvjax.estimate`."""

from cvjax.interop._arviz import from_arviz
from cvjax.interop._numpyro import from_numpyro
from cvjax.interop._run import Run, from_draws

__all__ = ["Run", "from_arviz", "from_draws", "from_numpyro"]
