"""Pad the draws to a few sizes, so that a few more or fewer reuse the compiled programs."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._data.folds import DEFAULT_FOLDS, Folds, padded_size
from cvjax._runtime.compile import compiled_quickly


def padded_rows(rows: int) -> np.ndarray:
    """The draw at each padded row. A row that repeats the one before is padding.

    The padding goes at the end of each batch, or of each fold if the batches are single draws. So
    every fold and batch holds the draws that it would have held, and only the rounding changes.
    """
    size, folds = padded_size(rows), Folds(rows, DEFAULT_FOLDS)
    starts = (folds.starts if folds.batches_per_fold == folds.length else folds.batch_starts)[
        :, None
    ]
    return np.minimum(starts[:-1] + np.arange(size // (len(starts) - 1)), starts[1:] - 1).ravel()


def take_rows(tree: PyTree, leading: int, index: np.ndarray) -> PyTree:
    """Those rows of each array, whose `leading` axes become one. NumPy stays on the host."""
    leaves, structure = jax.tree.flatten(tree)
    on_device = [x for x in leaves if isinstance(x, jax.Array)]
    taken = iter(
        _take_on_device(on_device, leading, jax.device_put(index.astype(np.int32)))
        if on_device
        else ()
    )
    return structure.unflatten(
        [next(taken) if isinstance(x, jax.Array) else _take([x], leading, index)[0] for x in leaves]
    )


def _take(arrays: list[Any], leading: int, index: Any) -> list[Any]:
    return [x.reshape(np.prod(x.shape[:leading]), *x.shape[leading:])[index] for x in arrays]


_take_on_device = compiled_quickly(_take)
