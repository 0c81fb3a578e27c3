"""The log evidence of a model: from one run, or from power posteriors `prior * likelihood**t`."""

from cvjax.evidence._bridge import bridge
from cvjax.evidence._estimators import smc, thermodynamic
from cvjax.evidence._result import Evidence, log_bayes_factor
from cvjax.evidence._schedule import Schedule, expand_temperatures

__all__ = [
    "Evidence",
    "Schedule",
    "bridge",
    "expand_temperatures",
    "log_bayes_factor",
    "smc",
    "thermodynamic",
]
