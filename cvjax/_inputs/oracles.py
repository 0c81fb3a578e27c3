"""The model and the quantities as NumPy functions of flat points, for calls off the draws."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._blocks import gaussians
from cvjax._blocks.hierarchy import Hierarchy, Refused
from cvjax._data.sample import Sample
from cvjax._inputs.columns import by_column_if_needed
from cvjax._inputs.digits import precision, traced_in_full
from cvjax._inputs.evaluate import Function
from cvjax._inputs.layout import Layout
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.scores import value_and_gradient
from cvjax._inputs.source import Source
from cvjax._runtime.route import placed

# PyMC's and Stan's functions serve one thread at a time, and XLA spreads its own over the cores.
_lock = threading.RLock()


def hierarchy_of(draws: Sample, source: Source, density: Function | None) -> Hierarchy | None:
    """The model's `Hierarchy`, or None if its score cannot be evaluated at new points.

    `density` is the program that gave the scores, if it is at hand.
    """
    draws, layout = placed(draws), source.draws.layout
    logdensity = by_column_if_needed(source.model.logdensity, source.draws)
    origin, oracle = draws.origin.astype(float), source.model.oracle
    if logdensity is None:
        score = oracle and _guarded(lambda x: oracle(x + origin)[1])
        return score and Hierarchy(draws, score, lambda: score)

    def in_full() -> gaussians.Function:
        def both(draw: PyTree) -> tuple[Any, PyTree]:
            return value_and_gradient(lambda x: logdensity(x) * 1.0, draw)

        # In 64-bit mode, `density` already gives float64.
        wide = density and all(x.dtype == float for x in jax.tree.leaves(density.output))
        function = density.batched if density and wide else _in_full(both, _like(layout, draws))
        return scores_from(function)

    def scores_from(function: Callable[[PyTree], Any]) -> gaussians.Function:
        def score(x: np.ndarray) -> np.ndarray:
            scores = function(layout.unflatten(x + origin))[1]
            return np.asarray(
                layout.flatten(scores, len(x), np.result_type(*jax.tree.leaves(scores)))
            )

        return _guarded(score)

    return Hierarchy(draws, scores_from(density.batched) if density else in_full(), in_full)


def density_at(draws: Sample, source: Source, density: Function | None) -> Any:
    """A function for the log-densities and scores at flat points, or None if there is no model."""
    layout, origin, oracle = source.draws.layout, draws.origin.astype(float), source.model.oracle
    if density is None:
        return oracle and _guarded(lambda x: oracle(x + origin))

    def both(x: np.ndarray) -> tuple[np.ndarray, Any]:
        logs, scores = density.batched(layout.unflatten(x + origin))
        return logs, layout.flatten(scores, len(x), x.dtype)

    return _guarded(both)


def has_function(source: Source, quantities: Quantities) -> bool:
    return bool(quantities.function or (quantities.of_named and source.model.named_at))


def values_at(source: Source, quantities: Quantities, draws: Sample) -> gaussians.Function:
    """A function for the quantities at flat points, NaN if it raises. It needs `has_function`."""
    layout, origin, named_at = source.draws.layout, np.asarray(draws.origin), source.model.named_at
    if quantities.function:
        function = _in_full(quantities.at, _like(layout, draws))
        return _or_nan(lambda x: function(layout.unflatten(x + origin)), quantities)
    assert named_at is not None
    stored = source.variables.draws
    first = jax.tree.map(lambda x: np.asarray(x)[(0,) * len(stored.axes)], stored.tree)

    def repeated(rows: int) -> dict[str, Any]:
        return jax.tree.map(lambda x: np.broadcast_to(x, (rows, *x.shape)), first)

    def named(x: np.ndarray) -> dict[str, Any]:
        """A variable that the model does not give stays constant, so its rows count as unknown."""
        found, usual = named_at(x + origin), repeated(len(x))
        return usual | {n: x for n, x in found.items() if n in usual and x.shape == usual[n].shape}

    function = _in_full(quantities.at_named, repeated(draws.size))
    return _or_nan(lambda x: function(named(x)), quantities)


def _like(layout: Layout, draws: Sample) -> PyTree:
    return layout.unflatten(np.broadcast_to(0.0, draws.shifted.shape))


def _in_full(function: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Map the function over rows, in float64 if possible: differences lose half the digits."""
    traced, wide = traced_in_full(function, like)

    def call(rows: PyTree) -> PyTree:
        with precision(wide):
            return traced.batched(rows)

    return call


def _guarded(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    def call(points: np.ndarray) -> Any:
        try:
            with _lock:
                return function(points)
        except Exception as error:
            raise Refused from error

    return call


def _or_nan(function: gaussians.Function, quantities: Quantities) -> gaussians.Function:
    def call(points: np.ndarray) -> np.ndarray:
        try:
            return _guarded(function)(points)
        except Refused:
            return np.full((len(points), quantities.layout.size), np.nan)

    return call
