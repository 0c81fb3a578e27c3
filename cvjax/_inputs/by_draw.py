"""Run a function that JAX cannot trace, in Python, on one draw after another."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.draws import Draws
from cvjax._inputs.labelled import Labels, unwrapped, wrapped
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._runtime.limits import require_room_for_values
from cvjax._runtime.progress import counted


def at_each_draw(
    function: Callable[[PyTree], PyTree], name: str, draws: Draws, labels: Labels, room: int
) -> PyTree:
    """Its values, with the leading axes of the draws. Each will take `room` bytes."""
    tree, rows, layouts = jax.device_get(draws.tree), [], []
    with np.errstate(all="ignore"):
        for place in counted(list(np.ndindex(draws.axes)), "Draws"):
            # A copy, since the function may write into it.
            draw = jax.tree.map(lambda x, place=place: x[place].copy(), tree)
            try:
                found = as_arrays(unwrapped(function(wrapped(draw, labels, every=False))), name)
            except Exception as error:
                error.add_note(f"JAX cannot trace `{name}`, so it ran in NumPy, on draw {place}.")
                raise
            layouts[1:] = [Layout.of(found, 0)]
            if not rows:
                require_room_for_values(draws.count, layouts[0].size, room, name)
            if layouts[-1] != layouts[0]:
                raise ValueError(
                    f"`{name}` gave {layouts[0]} at the first draw, and {layouts[-1]} at {place}."
                )
            rows.append(jax.tree.map(np.array, found))
    return jax.tree.map(lambda *x: np.stack(x).reshape(*draws.axes, *x[0].shape), *rows)
