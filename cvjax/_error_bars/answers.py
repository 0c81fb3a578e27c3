"""What an estimand makes of the means of its integrands."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._error_bars.batches import Mean
from cvjax._error_bars.residuals import without_sums


class Answers(NamedTuple):
    """A table of answers, flattened row by row. A mean m stands for `centre + scale * m`.

    Attributes:
        sources: The integrands that each answer is made of, the leading one first. Its tail,
            and the method's choices for it, are reported as the answer's.
        rare: Where too few draws lie beyond a threshold, if the estimand has thresholds.
        undefined: Where a controlled mean that must be positive is not.
        positive: What that mean is of, in words.
        discrete: The rows that have atoms, if the estimand needs a density.
        two_modes: Those whose density has a valley, by the controlled and by the plain means.
    """

    controlled: Mean
    plain: Mean
    centre: Float[Array, " answers"]
    scale: Float[Array, " answers"]
    sources: Int[np.ndarray, "rows columns terms"]
    rare: Any = None
    undefined: Any = None
    positive: str = ""
    discrete: Any = None
    two_modes: Any = None


def as_they_are(controlled: Mean, plain: Mean, centre: Array, scale: Array) -> Answers:
    """The answers are the means themselves."""
    sources = np.arange(len(centre))[:, None, None]
    return Answers(without_sums(controlled), without_sums(plain), centre, scale, sources)
