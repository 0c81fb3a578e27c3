"""Kernels for `cvjax.Kernel` and `cvjax.stein_discrepancy`. Any function `k(x, y)` works too."""

from cvjax.kernels._families import (
    Gaussian,
    InverseMultiquadric,
    Matern,
    Product,
    RationalQuadratic,
    SeparableProduct,
)
from cvjax.kernels._median import median_heuristic

__all__ = [
    "Gaussian",
    "InverseMultiquadric",
    "Matern",
    "Product",
    "RationalQuadratic",
    "SeparableProduct",
    "median_heuristic",
]
