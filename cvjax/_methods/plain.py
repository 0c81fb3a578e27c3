"""No control at all."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._folds import Folds
from .._report import Report
from .._sample import Sample
from .base import AbstractMethod, LeftOut, SummedControl, Trained


class Plain(AbstractMethod):
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return Trained(SummedControl(()))

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        return ()

    def _leave_out(self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool) -> LeftOut:
        shape = folds.count, folds.batches_per_fold, sample.integrands
        zeros = jnp.zeros(shape, sample.weights.dtype)
        return LeftOut(zeros, zeros[:, 0], zeros[0, 0], Report())

    @property
    def _name(self) -> str:
        return "plain"
