"""The log evidence of a model, from draws of its power posteriors `prior * likelihood**t`."""

from cvjax.evidence._estimators import smc, thermodynamic
from cvjax.evidence._result import Evidence
from cvjax.evidence._schedule import Schedule, expand_temperatures

__all__ = ["Evidence", "Schedule", "expand_temperatures", "smc", "thermodynamic"]
