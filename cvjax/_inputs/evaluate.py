"""Run a user's function of one draw on many draws."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._data.folds import in_blocks
from cvjax._inputs.labelled import is_untraceable
from cvjax._runtime.arrays import constant, is_traced
from cvjax._runtime.compile import executable
from cvjax._runtime.limits import require_room_for_values
from cvjax._runtime.sharding import explicit_mesh, is_on_cpu
from cvjax._runtime.traces import Program, trace

# The size of the widest array in one block: 8 MB in float64, about a processor's last cache.
_BLOCK_FLOATS = 2**20


class UntraceableError(TypeError):
    """A function needs the value of a traced array."""


class Batched:
    """A function of one draw, traced now, for NumPy arrays with any number of rows.

    Rows go in blocks of one size, so that one compiled program serves every call.
    """

    def __init__(self, program: Program, output: PyTree, rows: int) -> None:
        """`rows` is about how many will come at once."""
        self.program, self._structure = program, jax.tree.structure(output)
        self._size = _block_size(rows, program.widest)
        self._dtypes = [x.aval.dtype for x in program.jaxpr.invars]
        self._run = executable(program, *_blocks(program, self._size), mapped=True)

    def __call__(self, *inputs: PyTree) -> PyTree:
        leaves = [np.asarray(x, dtype) for x, dtype in zip(jax.tree.leaves(inputs), self._dtypes)]
        rows, size = len(leaves[0]), self._size

        def block(start: int) -> list[Any]:
            if start + size <= rows:
                return self._run(*(x[start : start + size] for x in leaves))
            index = np.minimum(start + np.arange(size), rows - 1)
            return self._run(*(x[index] for x in leaves))

        blocks = [block(start) for start in range(0, rows, size)]
        return self._structure.unflatten([np.concatenate(parts)[:rows] for parts in zip(*blocks)])


class Function:
    """A user's function of one draw, traced once for the shapes of these `inputs`."""

    def __init__(
        self, function: Callable[..., PyTree], name: str, leading: int, *inputs: PyTree
    ) -> None:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[leading:], _dtype(x)), inputs)
        try:
            self.program, self.output = trace(function, *one)
        except Exception as error:
            if is_untraceable(error):
                raise UntraceableError(
                    f"JAX cannot trace `{name}`. Write it with `jax.numpy`, with `jnp.where` in "
                    "place of `if`, or compute it yourself and pass arrays for `f`, `score` and "
                    "`controls`."
                ) from error
            shapes = jax.tree.map(lambda x: x.shape, one[0])
            hint = " If `draws` is shaped (chain, draw, ...), pass `chains=True`." * (leading == 1)
            error.add_note(f"cvjax called `{name}` on one draw, of shape {shapes}.{hint}")
            raise
        self._name, self._leading = name, leading
        self._rows = math.prod(jax.tree.leaves(inputs)[0].shape[:leading])

    @functools.cached_property
    def batched(self) -> Batched:
        """This function for NumPy arrays with any number of rows, in an eager call."""
        return Batched(self.program, self.output, self._rows)

    def constant_program(self) -> Program:
        return self.program._replace(constants=constant(self.program.constants))

    def constant(self) -> "Function":
        """Stop derivatives through closed-over values, and return self. Raise if `vmap` fails."""
        self.program = self.constant_program()
        if is_traced(self.program.constants):
            jax.eval_shape(jax.vmap(self.program), *_blocks(self.program, 2))
        else:
            _ = self.batched
        return self

    def at(self, *inputs: PyTree, room: int = 0) -> PyTree:
        """The function's values, with the leading axes of the inputs and on their devices.

        `room` is how many bytes the caller will need for each value, if they are on the host.
        """
        leaves = jax.tree.leaves(inputs)
        axes = leaves[0].shape[: self._leading]
        rows, kinds = math.prod(axes), [x.aval for x in self.program.jaxpr.invars]

        def on_devices(leaves: list[Any]) -> list[Any]:
            # A user's function must stay on its explicit mesh, where a loop cannot index the rows.
            explicit = explicit_mesh(leaves) is not None
            most_rows = rows if explicit else max(1, _BLOCK_FLOATS // self.program.widest)
            flat = [
                jnp.asarray(x, kind.dtype).reshape(rows, *kind.shape)
                for x, kind in zip(leaves, kinds)
            ]
            results = in_blocks(lambda block: self.program.map(*block), flat, most_rows)
            return [x.reshape(axes + x.shape[1:]) for x in results]

        if is_traced((self.program.constants, leaves)):
            results = on_devices(leaves)
        elif is_on_cpu(leaves):
            if room:
                entries = sum(x.size for x in jax.tree.leaves(self.output))
                require_room_for_values(rows, entries, room, self._name)
            flat = [np.asarray(x).reshape(rows, *kind.shape) for x, kind in zip(leaves, kinds)]
            results = [x.reshape(axes + x.shape[1:]) for x in jax.tree.leaves(self.batched(flat))]
        else:
            results = executable(trace(on_devices, leaves)[0], *leaves)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)


def evaluate(function: Callable[..., PyTree], name: str, leading: int, *inputs: PyTree) -> PyTree:
    """Map `function` over the `leading` axes of `inputs`, in blocks that bound memory."""
    return Function(function, name, leading, *inputs).at(*inputs)


def _blocks(program: Program, rows: int) -> list[Any]:
    return [jax.ShapeDtypeStruct((rows, *x.aval.shape), x.aval.dtype) for x in program.jaxpr.invars]


def _block_size(rows: int, widest: int) -> int:
    """A power of two that is a small share of the rows, and that fits in the cache."""
    wanted = 64 if rows < 2**11 else 256 if rows < 2**16 else 4096
    return min(wanted, 1 << (max(_BLOCK_FLOATS // widest, 1).bit_length() - 1))


def _dtype(array: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(array.dtype)
