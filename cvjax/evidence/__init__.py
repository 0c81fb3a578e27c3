"""The log evidence of a model, from draws of its power posteriors `prior * likelihood**t`."""

from ._estimators import smc, thermodynamic
from ._result import Evidence
from ._schedule import Schedule, expand_temperatures

__all__ = ["Evidence", "Schedule", "expand_temperatures", "smc", "thermodynamic"]
