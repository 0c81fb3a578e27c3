"""No control at all."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from cvjax._data.folds import Folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod, LeftOut, SummedControl, Trained, Traits
from cvjax._methods.running import takes_numpy


class Plain(AbstractMethod):
    @takes_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return Trained(SummedControl(()))

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        return ()

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        shape = folds.count, folds.batches_per_fold, sample.integrands
        zeros: Any = np.zeros(shape, sample.weights.dtype)
        return LeftOut(zeros, zeros[:, 0], zeros[0, 0], Report())

    @property
    def traits(self) -> Traits:
        return Traits("plain", compiles_itself=True, periodic=True)
