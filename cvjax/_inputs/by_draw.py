"""Run a function that JAX cannot trace, in Python, on one draw after another."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.draws import Draws
from cvjax._inputs.labelled import Labels, unwrapped, wrapped
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._runtime.limits import require_room_for_values
from cvjax._runtime.progress import counted

# Enough draws for a random event of chance 1/2 to show.
_TRIALS = 16


def at_each_draw(
    function: Callable[[PyTree], PyTree], name: str, draws: Draws, labels: Labels, room: int
) -> PyTree:
    """The function's values, with the leading axes of the draws. Each will take `room` bytes."""
    tree, places = jax.device_get(draws.tree), list(np.ndindex(draws.axes))
    first = Layout.of(_at(function, name, tree, labels, places[0]), 0)
    require_room_for_values(draws.count, first.size, room, name)
    rows = []
    for place in counted(places, "Draws"):
        rows.append(_at(function, name, tree, labels, place))
        if (layout := Layout.of(rows[-1], 0)) != first:
            raise ValueError(f"`{name}` gave {first} at the first draw, and {layout} at {place}.")
    return jax.tree.map(lambda *x: np.stack(x).reshape(*draws.axes, *x[0].shape), *rows)


def numpy_disagrees(
    function: Callable[[PyTree], PyTree], draws: Draws, labels: Labels, traced: PyTree
) -> bool:
    """Whether a few of the `traced` values are not what the function gives in NumPy.

    A trace freezes random numbers, and JAX's functions are not NumPy's in every detail.
    """
    tree, traced = jax.device_get((draws.tree, traced))
    rows = np.linspace(0, draws.count - 1, _TRIALS).astype(int)
    layout = Layout.of(traced, len(draws.axes))
    expected = layout.flatten(traced, draws.count, None)[rows].astype(float)
    try:
        found = [_at(function, "f", tree, labels, np.unravel_index(x, draws.axes)) for x in rows]
    except Exception:
        # The function works only on JAX's arrays, so there is nothing to compare.
        return False
    if any(Layout.of(x, 0) != layout for x in found):
        return True
    gaps = np.concatenate([layout.flatten(x, 1, float) for x in found]) - expected
    rounding = 1e-3 * np.ptp(expected, axis=0) + 1e-5 * abs(expected)
    return bool((abs(gaps) > rounding).any())


def _at(function: Any, name: str, tree: PyTree, labels: Labels, place: tuple[Any, ...]) -> PyTree:
    # Copies, since the function may write into its argument, or reuse what it returns.
    draw = wrapped(jax.tree.map(lambda x: x[place].copy(), tree), labels, every=False)
    try:
        with np.errstate(all="ignore"):
            return jax.tree.map(np.array, as_arrays(unwrapped(function(draw)), name))
    except Exception as error:
        error.add_note(f"JAX cannot trace `{name}`, so it ran in NumPy, on draw {place}.")
        raise
