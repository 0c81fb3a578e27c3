"""Pictures, with Matplotlib. Each function draws on `ax`, or on a new one, and returns it."""

from cvjax.plot._curves import density, distribution, running
from cvjax.plot._fits import thermodynamic, training
from cvjax.plot._rows import forest, intervals, variance_reduction

__all__ = [
    "density",
    "distribution",
    "forest",
    "intervals",
    "running",
    "thermodynamic",
    "training",
    "variance_reduction",
]
