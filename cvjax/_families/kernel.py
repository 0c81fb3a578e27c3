"""A control functional (Oates et al., 2017): the sections of a Stein kernel at some of the draws.

For k = (1 + |x - y|^2)^(-1/2) in d dimensions, with the scores s and t at x and y, that kernel is

    k s . t + k^3 (d + (s - t) . (x - y)) - 3 k^5 |x - y|^2.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.whitening import Whitening
from cvjax._families.base import ControlFunction
from cvjax._families.polynomials import in_frame, uncorrelated
from cvjax._families.rows import Rows
from cvjax._families.study import Study
from cvjax._runtime.arrays import in_parallel, namespace

# The most draws that a kernel is fitted to. The time grows as their cube.
MOST_CENTRES = 1024


class ControlFunctional(NamedTuple):
    """A wide one acts like polynomials of every order, with a penalty that grows with the degree.

    Attributes:
        scale: In units of the draws' radius.
        ridge: Relative to the diagonal.
    """

    scale: float
    ridge: float

    def find(self, study: Study, centres: Rows) -> ControlFunction:
        frame = uncorrelated(study).stretched(self.scale * len(study.moves) ** 0.5)
        return eqx.Partial(_sections, frame, study.moves.sum(), *in_frame(frame, centres))


def _sections(
    frame: Whitening, dimension: Array, y: Float[Array, "d p"], t: Float[Array, "d p"], rows: Rows
) -> Float[Array, "p folds m"]:
    xp, (x, s) = namespace(y, rows), in_frame(frame, rows)

    def block(part: slice) -> Array:
        centre, score = y[:, part].T, t[:, part].T
        squares = (centre * centre).sum(1)[:, None] + (x * x).sum(0) - 2 * centre @ x
        drift = (centre * score).sum(1)[:, None] + ((x * s).sum(0) + dimension)
        drift -= xp.concatenate([centre, score], 1) @ xp.concatenate([s, x])
        k_squared = 1 / (1 + squares)
        return xp.sqrt(k_squared) * (score @ s + k_squared * (drift - 3 * k_squared * squares))

    # On the host, blocks keep these many passes in the cache.
    step = max(2**15 // x.shape[1], 8) if xp is np else y.shape[1]
    blocks = in_parallel(block, [slice(i, i + step) for i in range(0, y.shape[1], step)])
    return xp.concatenate(blocks).reshape(-1, *rows.score.shape[1:])
