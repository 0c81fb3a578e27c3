"""Run a method: as one compiled program, or from the host if it drives its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from cvjax._data.folds import Folds
from cvjax._data.sample import Sample, placed
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._runtime.arrays import is_traced, on_host, to_device
from cvjax._runtime.compile import compiled
from cvjax._runtime.sharding import is_on_cpu


def train(method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> Trained:
    return _run(_train, method, sample, key)


def leave_folds_out(
    method: AbstractMethod, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
) -> LeftOut:
    return _run(_leave_folds_out, method, sample, folds, key, whole)


def in_numpy_on_cpu(
    fit: Callable[..., Any], method: Any, sample: Sample, *arguments: Any, threads: bool = False
) -> Any:
    """On a CPU, NumPy ends before XLA could have compiled. Only large work is worth `threads`."""
    if is_traced((method, sample)) or not is_on_cpu(sample):
        return compiled(fit)(method, sample, *arguments)
    with np.errstate(all="ignore") if threads else on_host():
        return fit(method, placed(sample, 0), *arguments)


def _run(fit: Callable[..., Any], method: AbstractMethod, sample: Sample, *arguments: Any) -> Any:
    if method.traits.compiles_itself or is_traced(sample):
        # Our own methods take NumPy arrays too. A user's is promised JAX's.
        ours = type(method).__module__.startswith("cvjax.") and not is_traced(sample)
        return fit(method, sample if ours else to_device(sample), *arguments)
    return compiled(fit)(method, sample, *arguments)


def _train(method: AbstractMethod, *arguments: Any) -> Trained:
    return method.train(*arguments)


def _leave_folds_out(method: AbstractMethod, *arguments: Any) -> LeftOut:
    return method.leave_folds_out(*arguments)
