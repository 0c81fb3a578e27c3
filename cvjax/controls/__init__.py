"""Values with a known mean of zero, for `cvjax.Controls`."""

from ._boxes import fourier, legendre

__all__ = ["fourier", "legendre"]
