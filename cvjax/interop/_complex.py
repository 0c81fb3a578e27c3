"""Complex variables. A table gives each two rows, as in Stan, but a function sees one number."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


class _Parts(eqx.Module):
    real: Array
    imag: Array


@jax.tree_util.register_pytree_with_keys_class
class _Variables(dict[str, PyTree]):
    """A dictionary with real leaves. Looking up a name rejoins the real and imaginary parts."""

    def __getitem__(self, name: str) -> PyTree:
        return jax.tree.map(
            lambda x: x.real + 1j * x.imag if isinstance(x, _Parts) else x,
            super().__getitem__(name),
            is_leaf=lambda x: isinstance(x, _Parts),
        )

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [(jax.tree_util.DictKey(name), self.get(name)) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "_Variables":
        return cls(zip(names, values))


def with_real_leaves(variables: dict[str, PyTree]) -> dict[str, PyTree]:
    def split(x: Array) -> Any:
        return _Parts(x.real, x.imag) if jnp.iscomplexobj(x) else x

    if not any(map(jnp.iscomplexobj, jax.tree.leaves(variables))):
        return variables
    return _Variables({name: jax.tree.map(split, x) for name, x in variables.items()})
