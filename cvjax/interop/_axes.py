"""Put the axes of an xarray variable, and the entries along them, back in the sampler's order."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax

AXES = "chain", "draw"
WHOLE = "Pass the whole trace, and choose the rows with `var_names`."


def by_chain(variable: Any) -> Any:
    """The variable with (chain, draw) as its leading axes, and each chain in sampling order."""
    if "chain" in variable.coords and not variable["chain"].ndim:
        variable = variable.expand_dims("chain")
    if all(axis in variable.coords and variable[axis].dims not in ((), (axis,)) for axis in AXES):
        variable = _unstacked(variable)
    if not set(AXES) <= set(variable.dims):
        raise ValueError(f"`{variable.name}` must have the dimensions chain and draw. {WHOLE}")
    # Error bars need neighbouring draws together, whichever way the chain runs. Labels that repeat
    # come from runs that were joined end to end.
    draws = variable.get_index("draw")
    in_order = draws.is_monotonic_increasing or draws.is_monotonic_decreasing
    if draws.dtype.kind in "iu" and draws.is_unique and not in_order:
        variable = variable.sortby("draw")
    return variable.transpose(*AXES, ...)


def _unstacked(variable: Any) -> Any:
    """Undo `stack(sample=["chain", "draw"])`, which `arviz.extract` calls."""
    (sample,) = variable["draw"].dims
    if sample not in variable.indexes:
        variable = variable.set_index({sample: list(AXES)})
    index = variable.indexes[sample]
    if not index.is_unique or len(index) != math.prod(index.remove_unused_levels().levshape):
        raise ValueError(
            "These draws were stacked, and then some were left out or repeated, so their chains "
            f"cannot be restored. {WHOLE}"
        )
    return variable.unstack(sample).sortby(list(AXES))


def at_draws_of(variable: Any, other: Any) -> Any:
    """`variable` at the chains and draws of `other`, or None if their labels do not say which."""
    for axis in AXES:
        ours, theirs = variable.get_index(axis), other.get_index(axis)
        if ours.equals(theirs):
            continue
        labelled = axis in variable.indexes and axis in other.indexes
        if not (labelled and ours.is_unique and theirs.is_unique and theirs.isin(ours).all()):
            return None
        variable = variable.sel({axis: theirs})
    return variable


def aligned(draws: Any, stored: Any) -> Any:
    """Any xarray variables in `stored`, at the chains and draws of the variable `draws`."""

    def align(variable: Any) -> Any:
        if not set(AXES) <= {*getattr(variable, "dims", ()), *getattr(variable, "coords", ())}:
            return variable
        found = at_draws_of(variable := by_chain(variable), draws)
        return variable if found is None else found

    return jax.tree.map(align, dict(stored.data_vars) if hasattr(stored, "data_vars") else stored)


def in_model_order(variable: Any, dims: Sequence[Any], coords: Mapping[str, Any]) -> Any:
    """Reorder the variable to match the model's axis names `dims` and labels `coords`.

    Either may hold None. ArviZ calls an unnamed axis `x_dim_0`, and numbers the entries of an
    unlabelled axis from 0. Where the model does not know the names or labels, the stored order is
    kept.
    """
    own = [axis for axis in variable.dims if axis not in AXES]
    unnamed = {f"{variable.name}_dim_{place}": place for place in range(len(own))}
    places = unnamed | {axis: place for place, axis in enumerate(dims)}
    if {places.get(axis) for axis in own} == set(range(len(own))):
        variable = variable.transpose(..., *sorted(own, key=places.__getitem__))
    for axis in (x for x in own if x in coords or x in unnamed):
        index, labels = variable.get_index(axis), coords.get(axis)
        stored = list(range(len(index)))
        if index.is_unique:
            order = index.get_indexer(stored if labels is None else list(labels)).tolist()
            if order != stored and sorted(order) == stored:
                variable = variable.isel({axis: order})
    return variable


def require_shapes(stored: Mapping[str, Any], shapes: Mapping[str, Any]) -> None:
    """Raise unless each variable has the model's shape. A slice might broadcast unnoticed."""
    for name in (x for x in shapes if x in stored):
        if (ours := stored[name].shape[2:]) != (theirs := tuple(map(int, shapes[name]))):
            raise ValueError(
                f"A draw of {name} has the shape {ours} in the trace and {theirs} in the model. "
                "Either some of its labels were selected or its axes rearranged, or this is not "
                f"the model that was sampled. {WHOLE}"
            )
