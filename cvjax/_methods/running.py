"""Run a method: as one compiled program, or from the host if it drives its own."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._runtime.arrays import is_traced, to_device
from cvjax._runtime.compile import compiled


def train(method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> Trained:
    return _run(_train, method, sample, key)


def leave_folds_out(
    method: AbstractMethod, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
) -> LeftOut:
    return _run(_leave_folds_out, method, sample, folds, key, whole)


def _run(fit: Callable[..., Any], method: AbstractMethod, sample: Sample, *arguments: Any) -> Any:
    if method.traits.compiles_itself or is_traced(sample):
        return fit(method, to_device(sample), *arguments)
    return compiled(fit)(method, sample, *arguments)


def _train(method: AbstractMethod, *arguments: Any) -> Trained:
    return method.train(*arguments)


def _leave_folds_out(method: AbstractMethod, *arguments: Any) -> LeftOut:
    return method.leave_folds_out(*arguments)
