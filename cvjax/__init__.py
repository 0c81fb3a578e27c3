"""Control variates in JAX: precise expectations with honest error bars."""

from cvjax import controls, evidence, interop, kernels, plot
from cvjax._api.diagnose import Diagnosis, diagnose
from cvjax._api.discrepancy import stein_discrepancy
from cvjax._api.estimate import estimate, estimate_log, fit
from cvjax._api.summary import summary
from cvjax._bases.regression import Regression
from cvjax._bases.stein import stein_operator
from cvjax._data.folds import Folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Mean
from cvjax._fits.base import AbstractFit, FitTraits, Solution
from cvjax._fits.correlated import AsymptoticVariance, DellaportasKontoyiannis
from cvjax._fits.descent import Descent
from cvjax._fits.elastic_net import ElasticNet, Lasso
from cvjax._fits.least_squares import LeastSquares
from cvjax._fits.refit import LassoThenLeastSquares
from cvjax._fits.ridge import Ridge
from cvjax._methods.auto.method import Auto
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.controls import Controls
from cvjax._methods.kernel import Kernel
from cvjax._methods.neural.method import Neural
from cvjax._methods.polynomial import Polynomial
from cvjax._methods.select import Select
from cvjax._methods.splits import AbstractSplit, Combined, CrossFit, Holdout
from cvjax._methods.stack import Stack
from cvjax._results.control_variate import ControlVariate
from cvjax._results.estimate import Estimate
from cvjax._runtime.alarms import (
    ConvergenceWarning,
    CVJaxWarning,
    FallbackWarning,
    PrecisionWarning,
    SampleWarning,
    SteinWarning,
)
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
    "LeastSquares",
    "LeftOut",
    "Mean",
    "Neural",
    "Polynomial",
    "PrecisionWarning",
    "Regression",
    "Report",
    "Ridge",
    "Sample",
    "SampleWarning",
    "Select",
    "Solution",
    "Stack",
    "SteinWarning",
    "Stream",
    "StreamState",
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
    "stein_discrepancy",
    "stein_operator",
    "stream",
    "summary",
]
