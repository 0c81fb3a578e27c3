"""The median heuristic for a kernel's scale."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from cvjax._data.folds import Folds
from cvjax._numerics.distinct import first_occurrence
from cvjax._runtime.arrays import constant, namespace


def median_heuristic(draws: ArrayLike) -> Float[Array, ""]:
    """A kernel's scale by the median heuristic, `sqrt(median(z) / 2)`.

    Here z runs over the squared distances between distinct rows of `draws`. Of more than 1,000
    rows, 1,000 evenly spaced ones are used.

    Returns:
        The scale, as a scalar.

    Example:
        ```python
        cvjax.kernels.Gaussian(cvjax.kernels.median_heuristic(draws))
        ```
    """
    rows = jnp.asarray(draws) * 1.0
    if rows.ndim == 0 or len(rows) < 2:
        raise ValueError(f"`draws` must have at least two rows, but has the shape {rows.shape}.")
    rows = rows.reshape(len(rows), -1)
    scale = median_scale(rows, jnp.ones(len(rows), bool), 1000)
    return jnp.where(jnp.isfinite(rows).all(), scale, jnp.nan)


def median_scale(
    points: Float[Array, "n d"], present: Bool[Array, " n"], most_rows: int
) -> Float[Array, ""]:
    """The median heuristic, with no derivative, or 1 if no two points differ."""
    xp, kept = namespace(points), Folds(len(points), min(len(points), most_rows)).starts[:-1]
    points, present = constant(points[kept]), present[kept]
    distinct = present & (first_occurrence(points, present) == np.arange(len(points)))
    i, j = np.triu_indices(len(points), min(1, len(points) - 1))
    squares = ((points[:, None] - points) ** 2).sum(-1)[i, j]
    squares = xp.where(distinct[i] & distinct[j], squares, np.nan)
    # NumPy warns of a median of nothing.
    median = xp.nanmedian(xp.where(xp.isnan(squares).all(), 0, squares))
    return xp.where(median > 0, xp.sqrt(median / 2), 1)
