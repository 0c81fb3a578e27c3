"""Run a method on the route that it declares.

A method is compiled whole, unless its traits say `compiles_itself` and the call is eager, with its
draws on the host. Then it gets JAX arrays, or NumPy's if its fit is marked `takes_numpy`. The mark
is on the function, since a trait would be inherited by an override or a wrapper that expects JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod, LeftOut, Trained
from cvjax._runtime.arrays import is_traced, to_device
from cvjax._runtime.compile import compiled
from cvjax._runtime.route import is_eager_on_cpu, placed

Fit = TypeVar("Fit", bound=Callable[..., Any])

_marked: set[Callable[..., Any]] = set()


def train(method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> Trained:
    return _routed(type(method).train)(method, sample, key)


def leave_folds_out(
    method: AbstractMethod, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
) -> LeftOut:
    return _routed(type(method).leave_folds_out)(method, sample, folds, key, whole)


def takes_numpy(fit: Fit) -> Fit:
    """Mark a `train` or `leave_folds_out` that is written for NumPy too, or only calls others.

    The marked function chooses its own route, even when a user's method or split calls it.
    """
    marked = functools.wraps(fit)(_on_its_route(fit, placed))
    _marked.add(marked)
    return cast(Fit, marked)


def _routed(fit: Callable[..., Any]) -> Callable[..., Any]:
    return fit if fit in _marked else _on_its_route(fit, to_device)


def _on_its_route(fit: Callable[..., Any], place: Callable[[Sample], Sample]) -> Callable[..., Any]:
    def call(method: AbstractMethod, sample: Sample, *arguments: Any, **named: Any) -> Any:
        if not (method.traits.compiles_itself and is_eager_on_cpu(sample)) or is_traced(method):
            return compiled(fit)(method, sample, *arguments, **named)
        with np.errstate(all="ignore"):
            return fit(method, place(sample), *arguments, **named)

    return call
