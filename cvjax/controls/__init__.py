"""Values with a known mean of zero, for `cvjax.Controls`."""

from ._boxes import fourier, legendre
from ._metropolis import delmas_jourdain, hammer_tjelmeland, metropolis
from ._poisson import gibbs, poisson, solve_poisson

__all__ = [
    "delmas_jourdain",
    "fourier",
    "gibbs",
    "hammer_tjelmeland",
    "legendre",
    "metropolis",
    "poisson",
    "solve_poisson",
]
