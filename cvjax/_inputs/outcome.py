"""The law of a new outcome given each draw, as its distribution function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._inputs.columns import by_column_if_needed
from cvjax._inputs.digits import precision, traced_in_full, without_halves
from cvjax._inputs.evaluate import Function, UntraceableError
from cvjax._inputs.forgiving import Forgiving
from cvjax._inputs.layout import Layout
from cvjax._inputs.source import Source
from cvjax._runtime.arrays import is_traced
from cvjax._runtime.limits import require_room_for_values

# The bytes that each value takes while four roots are sought at once.
_ROOM = 96


class Outcome(NamedTuple):
    """The distribution functions of k outcomes. Each can be evaluated at m values of y at once.

    Attributes:
        at: The distribution functions at every draw.
        as_quantity: Like `at`, but in the form of a user's `f`: a function of a draw if possible.
        dtype: The type in which y is read.
    """

    layout: Layout
    at: Callable[[Float[np.ndarray, "m k"]], Float[np.ndarray, "*draws m k"]]
    as_quantity: Callable[[Float[np.ndarray, "m k"]], Any]
    dtype: Any


def read_outcome(source: Source, cdf: Any, data: dict[str, Any], levels: int) -> Outcome:
    """`cdf` is a function `cdf(y, draw)`, or the name of an observed site with its new `data`."""
    if isinstance(cdf, str):
        if source.model.outcome is None:
            raise ValueError(
                "`cdf` can name a site only for a NumPyro, PyMC or bambi run with its model, laid "
                "out as it was sampled. For any other, pass a function `cdf(y, draw)`."
            )
        found = source.model.outcome(cdf, data)
        outcome = found if isinstance(found, Outcome) else _of_function(source, found)
    elif not callable(cdf):
        raise TypeError("`cdf` must be a function `cdf(y, draw)`, or the name of an observed site.")
    elif data:
        raise TypeError(
            f"`cdf` is a function, so it must hold its own data, such as `{[*data][0]}`."
        )
    else:

        def users(y: Array, draw: PyTree) -> PyTree:
            function = functools.partial(cdf, y)
            if source.posterior is None:
                function = by_column_if_needed(function, source.draws)
            return Forgiving(function, source.model.labels)(draw)

        outcome = _of_function(source, users)
    require_room_for_values(source.draws.count, levels * outcome.layout.size, _ROOM, "cdf")
    return outcome


def _of_function(source: Source, cdf: Callable[[Any, PyTree], PyTree]) -> Outcome:
    draws = source.draws if source.posterior is None else source.variables.draws
    if is_traced(draws):
        raise TypeError("`predictive_quantile` searches for its roots outside `jax.jit`.")
    tree = jax.device_get(without_halves(draws.tree))
    rows = jax.tree.map(lambda x: x.reshape(draws.count, *x.shape[len(draws.axes) :]), tree)

    # A single number for y shows how many outcomes there are.
    try:
        layout = Layout.of(Function(lambda x: cdf(jnp.ones(()), x), "cdf", 1, rows).output, 0)
    except UntraceableError as error:
        raise TypeError(
            "JAX cannot trace `cdf`. Write it with `jax.numpy`, and with `jax.scipy.stats` in "
            "place of `scipy.stats`."
        ) from error
    if layout.structure.num_nodes > 1 or not layout.size:
        raise ValueError(f"`cdf` must give one array with an entry for each outcome, not {layout}.")

    def flat(y: Float[Array, " k"], draw: PyTree) -> Float[Array, " k"]:
        if jnp.shape(found := cdf(layout.unflatten(y), draw)) != layout.shapes[0]:
            raise ValueError(
                "`cdf(y, draw)` must act on each entry of y alone, and keep its shape."
            )
        return jnp.ravel(found) * 1.0

    dtype = np.result_type(np.float32, *jax.tree.leaves(rows))
    shape = draws.count, layout.size
    example = np.broadcast_to(np.zeros((), dtype), shape)
    traced, wide = traced_in_full(lambda both: flat(*both), (example, rows))

    def at(y: np.ndarray) -> np.ndarray:
        with precision(wide):
            return np.stack([traced.batched((np.broadcast_to(x, shape), rows)) for x in y], 1)

    def as_quantity(y: np.ndarray) -> Callable[[PyTree], Array]:
        return lambda draw: jax.vmap(lambda x: flat(x, jax.tree.map(jnp.asarray, draw)))(y)

    return Outcome(layout, at, as_quantity, dtype if wide else jax.dtypes.canonicalize_dtype(dtype))
