"""Control variates in JAX: precise expectations with honest error bars."""

from . import controls, evidence, interop, kernels, plot
from ._alarms import (
    ConvergenceWarning,
    CVJaxWarning,
    FallbackWarning,
    PrecisionWarning,
    SampleWarning,
    SteinWarning,
)
from ._control_variate import ControlVariate
from ._diagnose import Diagnosis, diagnose
from ._discrepancy import stein_discrepancy
from ._estimate import estimate, estimate_log, fit
from ._fits.base import AbstractFit, Solution
from ._fits.correlated import AsymptoticVariance, DellaportasKontoyiannis
from ._fits.descent import Descent
from ._fits.elastic_net import ElasticNet, Lasso
from ._fits.least_squares import LeastSquares
from ._fits.refit import LassoThenLeastSquares
from ._fits.ridge import Ridge
from ._methods.auto.method import Auto
from ._methods.base import AbstractMethod, Trained
from ._methods.controls import Controls
from ._methods.kernel import Kernel
from ._methods.neural.method import Neural
from ._methods.polynomial import Polynomial
from ._methods.select import Select
from ._methods.stack import Stack
from ._regression import Regression
from ._report import Report
from ._result import Estimate
from ._sample import Sample
from ._splits import AbstractSplit, Combined, CrossFit, Holdout
from ._stein import stein_operator
from ._stream.state import StreamState
from ._stream.stream import Stream, stream
from ._summary import summary
from ._uncertainty import Mean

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
    "Holdout",
    "Kernel",
    "Lasso",
    "LassoThenLeastSquares",
    "LeastSquares",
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
