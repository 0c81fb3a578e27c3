"""Run a method from the host or as one program, compiled with the effort that it is worth."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from jaxtyping import PRNGKeyArray

from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._runtime.compile import SMALL, Effort, as_program, compiling, is_traced

# The default makes about a hundred passes over its sample, so optimising pays that much sooner.
_SMALL_FOR_MANY_PASSES = 2**10


def fitting(method: AbstractMethod, sample: Sample) -> AbstractContextManager[None]:
    """A context with the effort that the method's own programs are worth."""
    entries = sample.size * (sample.dimension + sample.integrands)
    if method.traits.compiles_itself:
        return compiling(Effort.NONE if entries <= _SMALL_FOR_MANY_PASSES else Effort.SOME)
    return compiling(Effort.FULL if method.traits.iterates or entries > SMALL else Effort.NONE)


def train(method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> Trained:
    return _run(_train, method, sample, key)


def leave_folds_out(
    method: AbstractMethod, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
) -> LeftOut:
    return _run(_leave_folds_out, method, sample, folds, key, whole)


def _run(fit: Callable[..., Any], method: AbstractMethod, sample: Sample, *arguments: Any) -> Any:
    direct = method.traits.compiles_itself or is_traced(sample)
    with fitting(method, sample):
        return (fit if direct else as_program(fit))(method, sample, *arguments)


def _train(method: AbstractMethod, *arguments: Any) -> Trained:
    return method.train(*arguments)


def _leave_folds_out(method: AbstractMethod, *arguments: Any) -> LeftOut:
    return method.leave_folds_out(*arguments)
