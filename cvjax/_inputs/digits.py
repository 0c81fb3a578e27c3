"""Keep the digits of float64 NumPy input while JAX's 64-bit mode is off."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.evaluate import Function
from cvjax._inputs.formats import floats_of
from cvjax._runtime.alarms import PrecisionWarning, warn
from cvjax._runtime.arrays import is_traced
from cvjax._runtime.traces import Program, steps_of

Result = TypeVar("Result")

# A mean this many spreads from zero costs float32 three of its seven digits.
FAR = 1e3
# Float32 reaches 2^-126, and an error bar can be 2^-40 of its value.
_MOST_EXPONENT = 80


def is_narrowed(leaf: Any) -> bool:
    """Whether JAX would store this array in fewer bits than it has."""
    return isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def precision(wide: bool) -> contextlib.AbstractContextManager[Any]:
    """64-bit mode if `wide`, for this thread alone. Otherwise JAX's mode stays as it is."""
    return jax.enable_x64(True) if wide else contextlib.nullcontext()


def _in_64_bits(work: Callable[[], Result], inputs: PyTree) -> Result | None:
    """`work()` in 64-bit mode if JAX would narrow the `inputs`. None if not, or if that fails.

    The mode is set for this thread and this call alone.
    """
    if any(map(is_narrowed, jax.tree.leaves(inputs))) and not is_traced(inputs):
        # A function may insist on 32 bits, as in the carry of a scan or in a callback. Any other
        # error is raised again when the caller falls back on 32 bits.
        with contextlib.suppress(Exception), jax.enable_x64(True):
            return work()
    return None


def evaluate_in_full(
    function: Callable[..., PyTree], name: str, leading: int, *inputs: PyTree, room: int = 0
) -> tuple[PyTree, bool]:
    """`evaluate` at the precision of the inputs, and whether they may have been cut to 32 bits.

    `room` is as for `Function.at`.
    """

    def on_host() -> tuple[PyTree, bool] | None:
        traced = _with_own_constants(Function(function, name, leading, *inputs))
        # A derivative in a closed-over value would be taken after 64-bit mode has ended.
        if is_traced(traced.program.constants):
            return None
        return jax.tree.map(np.asarray, traced.at(*inputs, room=room)), _narrows(traced.program)

    if (found := _in_64_bits(on_host, inputs)) is not None:
        return found
    found = Function(function, name, leading, *inputs).at(*inputs, room=room)
    if any(map(_overflows, jax.tree.leaves(inputs))):
        raise ValueError(
            f"The draws hold integers that do not fit in 32 bits, and `{name}` cannot run in 64 "
            "bits here. Turn on `jax_enable_x64`, or compute it yourself and pass its values."
        )
    return found, any(map(is_narrowed, jax.tree.leaves(inputs)))


def runs_in_full(function: Callable[..., PyTree], leading: int, draws: PyTree) -> bool:
    """Whether the draws need 64-bit mode, and the function keeps their digits in it."""

    def keeps_digits() -> bool:
        program = Function(function, "logdensity", leading, draws).program
        return not (is_traced(program.constants) or _narrows(program))

    return bool(_in_64_bits(keeps_digits, draws))


def traced_in_full(function: Callable[[PyTree], PyTree], rows: PyTree) -> tuple[Function, bool]:
    """Trace a function of one row. Also return whether it must be called in 64-bit mode."""

    def wide(dtype: Any) -> Function | None:
        traced = _with_own_constants(Function(function, "f", 1, rows), dtype)
        return None if _narrows(traced.program) else traced.constant()

    tries = (_in_64_bits(functools.partial(wide, x), rows) for x in (np.float32, np.float64))
    traced = next(filter(None, tries), None)
    return traced or Function(function, "f", 1, rows), bool(traced)


def _with_own_constants(traced: Function, dtype: Any = np.float32) -> Function:
    """Give the trace its own copies of its NumPy constants, casting any in float32 to `dtype`.

    While a trace lives, JAX gives an array the precision that it had in that trace, in either mode.
    So our trace must not hold the user's arrays, and an array that the sampler's trace holds may
    need widening.
    """
    copies = [
        np.array(x, dtype if x.dtype == np.float32 else None) if isinstance(x, np.ndarray) else x
        for x in traced.program.constants
    ]
    jaxpr = traced.program.jaxpr
    # In JAX 0.12, a jaxpr holds its constants too.
    jaxpr = jaxpr.replace(consts=copies) if hasattr(jaxpr, "consts") else jaxpr
    traced.program = Program(jaxpr, copies)
    return traced


def _narrows(program: Program) -> bool:
    """Whether the program rounds a float64 array, as when it writes into a float32 one.

    A callback counts too, since it can run on a thread where 64-bit mode is off.
    """

    def rounds(step: Any) -> bool:
        if step.primitive is not jax.lax.convert_element_type_p:
            return "callback" in step.primitive.name
        source, target = step.invars[0].aval, step.outvars[0].aval.dtype
        shorter = jnp.issubdtype(target, jnp.floating) and target.itemsize < 8
        # A weak type is that of a Python number, not of a draw.
        return shorter and source.dtype == np.float64 and not source.weak_type

    return any(map(rounds, steps_of(program.jaxpr)))


def _overflows(leaf: Any) -> bool:
    """Whether these are integers that JAX would wrap around."""
    if not (is_narrowed(leaf) and leaf.dtype.kind in "iu"):
        return False
    return bool((leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) != leaf).any())


def far_origin(tree: PyTree, leading: int, far: float = FAR) -> PyTree | None:
    """The point to subtract on the host: 0 except in entries far from zero. None if none is far."""

    def origin(leaf: Any) -> np.ndarray:
        if not is_narrowed(leaf) or not leaf.size:
            return np.zeros(leaf.shape[leading:], np.float32)
        rows = leaf.reshape(-1, *leaf.shape[leading:])
        rows = np.sort(rows[:: max(1, len(rows) // 256)].astype(np.float64), 0)
        low, middle, high = (rows[len(rows) * tenths // 10] for tenths in (1, 5, 9))
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.where(high > low, high - low, rows[-1] - rows[0])
            needed = (np.abs(middle) > far * spread) & (spread > 0)
            return np.where(needed, middle, 0).astype(np.float32)

    origins = jax.tree.map(origin, tree)
    return origins if any(leaf.any() for leaf in jax.tree.leaves(origins)) else None


def subtract(tree: PyTree, origin: PyTree | None) -> PyTree:
    """Subtract on the host, in the precision of the input, wherever that is possible."""

    def shift(leaf: Any, point: Any) -> Any:
        known = isinstance(leaf, np.ndarray) and not isinstance(point, jax.core.Tracer)
        return leaf - (np.asarray(point, np.float64) if known else point)

    tree = jax.tree.map(lambda x: x.astype(float) if _overflows(x) else x, tree)
    return tree if origin is None else jax.tree.map(shift, tree, origin)


def far_unit(tree: PyTree, leading: int) -> PyTree | None:
    """A power of two to divide by on the host, for entries that float32 has no range for."""

    def unit(leaf: Any) -> np.ndarray:
        if not (is_narrowed(leaf) and leaf.dtype.kind == "f" and leaf.size):
            return np.ones(leaf.shape[leading:])
        size = np.abs(leaf).max(tuple(range(leading)), where=np.isfinite(leaf), initial=0)
        exponent = np.frexp(size)[1]
        return np.ldexp(1.0, np.where(np.abs(exponent) > _MOST_EXPONENT, exponent, 0))

    units = jax.tree.map(unit, tree)
    return units if any((leaf != 1).any() for leaf in jax.tree.leaves(units)) else None


def widened(tree: PyTree, name: str) -> PyTree:
    """Cast half precision to float32, and warn that its lost digits cannot be recovered."""
    if half := {str(x.dtype) for x in floats_of(tree) if x.dtype.itemsize < 4}:
        warn(
            f"`{name}` is {min(half)}, which keeps about three digits, and no estimate can be more "
            "precise than that. Sample and store in float32 or float64.",
            PrecisionWarning,
        )
    return without_halves(tree)


def without_halves(tree: PyTree) -> PyTree:
    """Half-precision arrays as float32."""

    def widen(x: Any) -> Any:
        half = jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize < 4
        return x.astype(np.float32) if half else x

    return jax.tree.map(widen, tree)


def working_dtype(*trees: PyTree) -> Any:
    floats = [x.dtype for x in jax.tree.leaves(trees) if jnp.issubdtype(x.dtype, jnp.floating)]
    floats = [jax.dtypes.canonicalize_dtype(dtype) for dtype in floats]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
