"""Read another library's finished run as a `Run`, for `cvjax.estimate` and the rest."""

from cvjax.interop._arviz import from_arviz
from cvjax.interop._numpyro import from_numpyro
from cvjax.interop._pymc import from_pymc
from cvjax.interop._run import Run, from_draws
from cvjax.interop._stan import from_cmdstan

__all__ = ["Run", "from_arviz", "from_cmdstan", "from_draws", "from_numpyro", "from_pymc"]
