"""A list of chains, which may differ in length, as arrays with the leading axes (chain, draw)."""

from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.layout import Layout, as_arrays
from cvjax._runtime.alarms import SampleWarning, warn

# A first axis that is longer than this is as likely to count draws as chains.
_USUAL_CHAINS = 16


def chain_lengths(draws: Any, name: str) -> tuple[int, ...] | None:
    """The length of each chain, if `draws` is a list of chains.

    A list could also be a pytree whose entries are each shaped (chain, draw, ...). It is read as
    chains only where that reading fails, or would give more chains than draws. If both readings are
    plausible, this warns.
    """
    if type(draws) is not list or not draws:
        return None
    chains = [as_arrays(chain, name) for chain in draws]
    shapes = [leaf.shape for leaf in jax.tree.leaves(chains)]
    if min(map(len, shapes)) == 0 or len({Layout.of(chain, 1) for chain in chains}) > 1:
        return None
    lengths = tuple(len(jax.tree.leaves(chain)[0]) for chain in chains)
    is_pytree = all(len(s) > 1 and s[:2] == shapes[0][:2] and s[0] <= s[1] for s in shapes)
    if not is_pytree or isinstance(draws[0], list):
        return lengths
    if shapes[0][0] > _USUAL_CHAINS:
        warn(
            f"`{name}` is a list of {len(draws)} entries shaped {shapes[0]}, and was read as "
            f"{len(draws)} variables with {shapes[0][0]} chains each. If its entries are chains, "
            "the result is wrong: pass `np.stack` of the list. If not, pass a tuple.",
            SampleWarning,
        )
    return None


def stack_chains(chains: Any, lengths: tuple[int, ...], name: str) -> PyTree:
    """Stack a list of chains, padding each with its last draw. Other input is left as it is."""
    if type(chains) is not list or len(chains) != len(lengths):
        return chains
    chains = [as_arrays(chain, name) for chain in chains]
    found = tuple({leaf.shape[:1] for leaf in jax.tree.leaves(chain)} for chain in chains)
    if found != tuple({(length,)} for length in lengths) or not all(lengths):
        raise ValueError(
            f"`{name}` must have a chain for each of the lengths {lengths}, and none may be empty."
        )

    def stack(*parts: Any) -> Any:
        arrays = jax.numpy if any(isinstance(x, jax.core.Tracer) for x in parts) else np
        last = np.arange(max(lengths))
        return arrays.stack([arrays.asarray(x)[np.minimum(last, len(x) - 1)] for x in parts])

    return jax.tree.map(stack, *chains)


def padding_weights(lengths: tuple[int, ...]) -> np.ndarray | None:
    """Log weights that ignore what `stack_chains` added, or None if it added nothing."""
    real = np.arange(max(lengths)) < np.array(lengths)[:, None]
    return None if real.all() else np.where(real, 0, -np.inf).astype(np.float32)
