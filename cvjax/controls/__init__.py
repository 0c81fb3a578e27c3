"""Values with a known mean of zero, for `cvjax.Controls`."""

from cvjax.controls._boxes import fourier, legendre
from cvjax.controls._metropolis import delmas_jourdain, hammer_tjelmeland, metropolis
from cvjax.controls._poisson import gibbs, poisson, solve_poisson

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
