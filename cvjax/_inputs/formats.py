"""The number formats that draws were stored in, which may be shorter than their type."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._runtime.arrays import namespace

# How many numbers are sampled to find a format, and how many distinct fractions they must hold.
# Fewer may come from a discrete variable.
_SAMPLED, _LEAST_DISTINCT = 1024, 32


class Format(NamedTuple):
    """A number format: a count of significant `digits` in a `base`."""

    base: int
    digits: int

    @classmethod
    def of(cls, dtype: Any) -> "Format":
        return cls(2, jnp.finfo(dtype).nmant + 1)

    def step(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The gap between neighbouring numbers at each entry. Zero is exact."""
        xp = namespace(x)
        if self.base == 2:
            step = xp.ldexp(xp.ones_like(x), xp.frexp(x)[1] - self.digits)
        else:
            step = 10 ** (xp.floor(xp.log10(abs(x))) + 1 - self.digits)
        return xp.where(x == 0, 0, step)

    def holds(self, x: Float[Array, "n *shape"]) -> Array:
        """Whether every entry of a column is a whole number of steps."""
        xp = namespace(x)
        steps = xp.where(x == 0, 0, x / self.step(x))
        # A decimal fraction is itself rounded when it is read.
        slack = 4 * np.finfo(float).eps * abs(steps) * (self.base == 10)
        return (abs(steps - xp.round(steps)) <= slack).all(0)


SINGLE, DOUBLE = Format.of(np.float32), Format.of(np.float64)
# From the coarsest to the finest. Stan writes 6 or 8 digits unless it is told otherwise.
_USUAL = sorted(
    [*map(Format.of, (jnp.bfloat16, np.float16)), SINGLE, *(Format(10, n) for n in range(2, 10))],
    key=lambda format: format.base**format.digits,
)


def floats_of(tree: PyTree) -> list[Any]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating) and x.size]


def half_formats(tree: PyTree) -> set[Format]:
    """The half-precision formats among the arrays' dtypes."""
    return {Format.of(x.dtype) for x in floats_of(tree) if x.dtype.itemsize < 4}


def hidden_formats(tree: PyTree) -> set[Format]:
    """The coarsest format that holds the NumPy arrays' values, as after a text file or a cast."""
    leaves = [x for x in floats_of(tree) if isinstance(x, np.ndarray)]
    each = _SAMPLED // max(len(leaves), 1) + 1
    parts = [x.flat[np.linspace(0, x.size - 1, each, dtype=int)].astype(float) for x in leaves]
    entries: Any = np.concatenate([np.zeros(0), *parts])
    entries = entries[np.isfinite(entries)]
    if len(np.unique(entries[entries != np.round(entries)])) < _LEAST_DISTINCT:
        return set()
    with np.errstate(all="ignore"):
        return next(({format} for format in _USUAL if format.holds(entries)), set())
