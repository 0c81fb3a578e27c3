"""A control functional (Oates et al., 2017): the sections of a Stein kernel at some draws."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from cvjax._families.base import ControlFunction
from cvjax._families.design import Design
from cvjax._families.polynomials import uncorrelated
from cvjax._families.rows import Rows
from cvjax.kernels import InverseMultiquadric
from cvjax.kernels._stein import Points, SteinKernel

# The most draws that a kernel is fitted to. The time grows as their cube.
MOST_CENTRES = 1024


class ControlFunctional(NamedTuple):
    """Kernel controls. A wide kernel acts like polynomials of every order, penalised by degree.

    Attributes:
        scale: The length scale, in units of sqrt(d), the radius of the whitened draws.
        ridge: The ridge, as a share of the kernel matrix's diagonal.
    """

    scale: float
    ridge: float

    def find(self, design: Design, centres: Rows) -> ControlFunction:
        frame = uncorrelated(design).stretched(self.scale * design.dimension**0.5)
        kernel = SteinKernel(InverseMultiquadric(), frame, 1.0, order=1)
        return eqx.Partial(_sections, kernel, Points(*centres.in_frame(frame)))


def _sections(kernel: SteinKernel, centres: Points, rows: Rows) -> Float[Array, "p folds m"]:
    sections = kernel(centres, Points(*rows.in_frame(kernel.frame)))
    return sections.reshape(-1, *rows.score.shape[1:])
