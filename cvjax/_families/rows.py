"""Draws as the families see them: standardised, and along the last two axes as (fold, place)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._data.angles import Angles
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._runtime.arrays import namespace


class Rows(NamedTuple):
    """The standard coordinates z, their scores, and the arrays of `Sample.by_draw`.

    A parameter that was fitted to the draws has a leading axis of fits. A draw only ever uses the
    fit that left out its fold, since otherwise its control would not have mean zero.

    Attributes:
        fits: Which fit each fold gets.
        angles: The sample's angles, with each array shaped (angle, fold, place).
    """

    position: Float[Array, "d folds m"]
    score: Float[Array, "d folds m"]
    given: dict[str, Float[Array, "*columns folds m"]]
    fits: Int[Array, " folds"]
    angles: Angles | None = None

    def dot(self, vectors: Float[Array, "fits c d"], array: Float[Array, "d folds m"]) -> Array:
        """Each vector times each row's `array`, shaped (c, folds, m)."""
        if len(vectors) == 1:
            return namespace(vectors, array).tensordot(vectors[0], array, 1)
        return (self.of(vectors) @ array.swapaxes(0, 1)).swapaxes(0, 1)

    def each(self, numbers: Float[Array, "fits c"]) -> Float[Array, "c folds 1"]:
        """Each fold's `numbers`, shaped to broadcast against the rows."""
        return self.of(numbers).T[..., None]

    def of(self, parameters: Array) -> Array:
        """Each fold's parameters. With only one fit, all folds share it."""
        xp = namespace(parameters, self.fits)
        return parameters if len(parameters) == 1 else xp.asarray(parameters)[self.fits]

    def in_frame(self, frame: Whitening) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        """The position and the score in other coordinates, with a row for each draw."""
        z, s = (x.reshape(len(x), -1).T for x in (self.position, self.score))
        return frame.position(z), frame.score(s)


def standard_rows(
    frame: Whitening, sample: Sample, fits: Array, index: np.ndarray | None = None
) -> Rows:
    """The sample's rows at `index`, which is shaped (fold, place), or else all as one fold."""
    arrays = frame.position(sample.shifted), frame.score(sample.scores), sample.by_draw
    (z, s, given), angles = jax.tree.map(lambda x: by_fold(x, index), (arrays, sample.angles))
    return Rows(z, s, given, fits, angles)


def weighted_mean(values: Float[Array, "*c folds m"], weights: Array) -> Float[Array, "*c"]:
    return values.reshape(*values.shape[:-2], weights.size) @ weights.ravel()


def fold_sums(controls: Float[Array, "*c folds m"], weights: Array) -> Float[Array, "folds *c"]:
    return namespace(controls).einsum("...bm,bm->b...", controls, weights)


def by_fold(array: Float[Array, "n ..."], index: np.ndarray | None) -> Array:
    xp = namespace(array)
    last = xp.moveaxis(array, 0, -1)
    return last[..., None, :] if index is None else xp.take(last, index, -1)
