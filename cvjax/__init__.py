"""Control variates in JAX: precise expectations with honest error bars."""

import importlib
from typing import TYPE_CHECKING, Any

from cvjax._api.diagnose import diagnose
from cvjax._api.estimate import estimate, estimate_log, fit
from cvjax._api.posterior import Posterior
from cvjax._bases.regression import Regression
from cvjax._bases.stein import stein_operator
from cvjax._data.folds import Folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean
from cvjax._fits.base import AbstractFit, FitTraits, Solution
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.auto import Auto
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.polynomial import Polynomial
from cvjax._methods.select import Select
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit, Holdout
from cvjax._results.control_variate import ControlVariate
from cvjax._results.diagnosis import Diagnosis
from cvjax._results.estimate import Estimate
from cvjax._runtime.alarms import (
    ConvergenceWarning,
    CVJaxWarning,
    FallbackWarning,
    PrecisionWarning,
    SampleWarning,
    SteinWarning,
    TailWarning,
)

if TYPE_CHECKING:
    from cvjax import controls, evidence, interop, kernels, plot
    from cvjax._api.discrepancy import stein_discrepancy
    from cvjax._api.quantile import probability, quantile
    from cvjax._api.sampling import Sampled, sample_until
    from cvjax._api.sensitivity import sensitivity
    from cvjax._api.summary import summary
    from cvjax._fits.correlated import AsymptoticVariance, DellaportasKontoyiannis
    from cvjax._fits.descent import Descent
    from cvjax._fits.elastic_net import ElasticNet, Lasso
    from cvjax._fits.refit import LassoThenLeastSquares
    from cvjax._fits.ridge import Ridge
    from cvjax._methods.controls import Controls
    from cvjax._methods.kernel import Kernel
    from cvjax._methods.lattice.method import Lattice
    from cvjax._methods.neural.method import Neural
    from cvjax._methods.stack import Stack
    from cvjax._stream.state import StreamState
    from cvjax._stream.stream import Stream, stream

__version__ = "0.2.0"

__all__ = [
    "AbstractFit",
    "AbstractMethod",
    "AbstractSplit",
    "AsymptoticVariance",
    "Auto",
    "CVJaxWarning",
    "Combined",
    "ControlVariate",
    "Controls",
    "ConvergenceWarning",
    "CrossFit",
    "DellaportasKontoyiannis",
    "Descent",
    "Diagnosis",
    "ElasticNet",
    "Estimate",
    "FallbackWarning",
    "FitTraits",
    "Folds",
    "Holdout",
    "Kernel",
    "Lasso",
    "LassoThenLeastSquares",
    "Lattice",
    "LeastSquares",
    "LeftOut",
    "Mean",
    "Neural",
    "Polynomial",
    "Posterior",
    "PrecisionWarning",
    "Regression",
    "Report",
    "Ridge",
    "Sample",
    "SampleWarning",
    "Sampled",
    "Select",
    "Solution",
    "Stack",
    "SteinWarning",
    "Stream",
    "StreamState",
    "TailWarning",
    "Trained",
    "Traits",
    "controls",
    "diagnose",
    "estimate",
    "estimate_log",
    "evidence",
    "fit",
    "interop",
    "kernels",
    "plot",
    "probability",
    "quantile",
    "sample_until",
    "sensitivity",
    "stein_discrepancy",
    "stein_operator",
    "stream",
    "summary",
]

# Loaded on first use, so that `import cvjax` takes little longer than importing JAX.
_LAZY = {
    "AsymptoticVariance": "_fits.correlated",
    "Controls": "_methods.controls",
    "DellaportasKontoyiannis": "_fits.correlated",
    "Descent": "_fits.descent",
    "ElasticNet": "_fits.elastic_net",
    "Kernel": "_methods.kernel",
    "Lasso": "_fits.elastic_net",
    "LassoThenLeastSquares": "_fits.refit",
    "Lattice": "_methods.lattice.method",
    "Neural": "_methods.neural.method",
    "Ridge": "_fits.ridge",
    "Sampled": "_api.sampling",
    "Stack": "_methods.stack",
    "Stream": "_stream.stream",
    "StreamState": "_stream.state",
    "probability": "_api.quantile",
    "quantile": "_api.quantile",
    "sample_until": "_api.sampling",
    "sensitivity": "_api.sensitivity",
    "stein_discrepancy": "_api.discrepancy",
    "stream": "_stream.stream",
    "summary": "_api.summary",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"cvjax.{_LAZY[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"cvjax.{name}")
    raise AttributeError(f"module 'cvjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
