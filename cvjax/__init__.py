"""Control variates in JAX: precise expectations with honest error bars."""

from ._alarms import CVJaxWarning, FallbackWarning, PrecisionWarning
from ._control_variate import ControlVariate
from ._estimate import estimate, estimate_log, fit
from ._fits.base import AbstractFit, Solution
from ._fits.least_squares import LeastSquares
from ._methods.base import AbstractMethod, Trained
from ._methods.controls import Controls
from ._methods.polynomial import Polynomial
from ._regression import Regression
from ._report import Report
from ._result import Estimate
from ._sample import Sample
from ._splits import AbstractSplit, Combined, CrossFit, Holdout
from ._stein import stein_operator
from ._uncertainty import Mean

__all__ = [
    "AbstractFit",
    "AbstractMethod",
    "AbstractSplit",
    "CVJaxWarning",
    "Combined",
    "ControlVariate",
    "Controls",
    "CrossFit",
    "Estimate",
    "FallbackWarning",
    "Holdout",
    "LeastSquares",
    "Mean",
    "Polynomial",
    "PrecisionWarning",
    "Regression",
    "Report",
    "Sample",
    "Solution",
    "Trained",
    "estimate",
    "estimate_log",
    "fit",
    "stein_operator",
]
