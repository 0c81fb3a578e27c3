"""A fitted control variate, as a function of new draws."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._bases.given import PerDraw
from cvjax._data.angles import Chart
from cvjax._data.sample import Sample, in_chart
from cvjax._inputs.digits import subtract
from cvjax._inputs.draws import takes_score
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._methods.lattice.control import LatticeControl
from cvjax._methods.neural import operators
from cvjax._methods.neural.control import NeuralControl
from cvjax._results import storage
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn
from cvjax._runtime.arrays import is_traced
from cvjax._runtime.compile import compiled


class ControlVariate(eqx.Module):
    """A function with mean zero that tracks `f`, as returned by `cvjax.fit`.

    `f(x) - cv(x, score)` has the mean of `f` and less variance. A `ControlVariate` is a pytree, so
    it passes through `jax.jit`, and `jax.vmap(cv)` takes many draws.

    Attributes:
        details: What the method chose for each integrand, by name.
        members: For a blend or a selection, the weight of each member, by name.
        history: For a network, the `"training"` and `"validation"` errors by `"step"`.
    """

    details: dict[str, PyTree[Array]]
    members: dict[str, PyTree[Array]]
    history: dict[str, Array]
    _control: Callable[[Sample], Float[Array, "n k"]]
    _origin: PyTree | None
    _centre: Float[Array, " k"]
    _scale: Float[Array, " k"]
    _extras: tuple[PerDraw, ...]
    _chart: Chart | None
    _extra_sizes: tuple[int, ...] = eqx.field(static=True)
    _draw: Layout = eqx.field(static=True)
    _output: Layout = eqx.field(static=True)
    _scored: tuple[int, ...] = eqx.field(static=True)

    def __call__(
        self, draw: PyTree, score: PyTree = None, *, controls: PyTree = None, context: Any = None
    ) -> PyTree:
        """The value at one draw, shaped like the output of `f`.

        Args:
            draw: One draw.
            score: The gradient of the log-density there, if the method needs it.
            controls: The controls there, if they were given to the fit as values.
            context: For a network that was trained with contexts, one context, which may be new.
                The result is then a scalar: the control for the integrand with that context.
        """
        draw = self._like_draw(draw, "draw")
        if score is not None:
            score = self._like_draw(score, "score")
        elif self._needs_score:
            raise ValueError("This control variate needs the `score` at the draw.")
        with jax.default_matmul_precision("highest"):
            extras = tuple(
                _extra_at(extra.source, size, draw, score, controls)
                for extra, size in zip(self._extras, self._extra_sizes)
            )
        context = None if context is None else self._like_context(context)
        shifted = subtract(draw, self._origin)
        value, alarm = _evaluate(self, shifted, score, extras, context)
        raise_or_warn([alarm])
        return value

    @property
    def network(self) -> Any:
        """The trained network of `Neural` or `Lattice`, and otherwise None.

        If you passed a `trial`, it is that module, trained. It takes a whitened draw.
        """
        if isinstance(self._control, LatticeControl):
            return self._control.network
        return self._control.trial if isinstance(self._control, NeuralControl) else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `cvjax.load`. If that fails, any file that was there stays whole.

        Raises:
            TypeError: Unless the method was `Neural`, `Lattice` or a plain `Polynomial`.
        """
        if self._extras or not storage.can_hold(self._control):
            raise TypeError(
                "`save` takes a control variate from `Neural`, `Lattice`, or a `Polynomial` with "
                "one `order`, one `subset` and no `controls`. For another method, keep the draws "
                "and call `cvjax.fit` again."
            )
        if np.ndim(self._scale) != 1 or is_traced(self._scale):
            raise TypeError("`save` takes one control variate, outside `jax.jit` and `jax.vmap`.")
        if not np.isfinite(self._scale).all():
            raise ValueError("This control variate is NaN. Fit it outside `jax.jit` to see why.")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        # Points from 0.25 to 32 sd out, since activations may differ only far from zero.
        points = np.sin(np.arange(1.0, 8 * self._draw.size + 1) ** 2).reshape(8, -1)
        points = (points * 2.0 ** np.arange(-2, 6)[:, None]).astype(self._scale.dtype)
        values = _fingerprint(self, points)
        storage.write(path, (fields, None if values is None else points, values))

    @property
    def _needs_score(self) -> bool:
        return bool(self._scored) or any(takes_score(extra.source) for extra in self._extras)

    def __hash__(self) -> int:
        # Lets `jax.jit(cv)` work, which a hash of the arrays would not.
        return id(self)

    def _like_context(self, context: Any) -> Any:
        known, array = getattr(self._control, "contexts", None), as_arrays(context, "context")
        if known is None or array.shape != known.shape[1:]:
            raise ValueError("`context` must be shaped like one row of the `context` of `Neural`.")
        return array

    def _like_draw(self, tree: PyTree, name: str) -> PyTree:
        arrays = as_arrays(tree, name)
        found = Layout.of(arrays, 0)
        # A file keeps the names of a draw's parts, but not their classes.
        if found != self._draw and (found.shapes, found.paths) != (
            self._draw.shapes,
            self._draw.paths,
        ):
            raise ValueError(
                f"`{name}` must be shaped like one draw, {self._draw}, not {found}. "
                "For many draws, use `jax.vmap`."
            )
        return self._draw.structure.unflatten(jax.tree.leaves(arrays))


def load(
    path: str | os.PathLike[str], *, trial: Any = None, integrand: Any = None
) -> ControlVariate:
    """Read a file that `ControlVariate.save` wrote. It holds no code, and loading runs none.

    Args:
        path: The file.
        trial: If you trained your own network, a network built in the same way. Its arrays are
            replaced by the file's.
        integrand: If `Neural` was given an `integrand`, the same function.

    Returns:
        A `ControlVariate`.

    Raises:
        ValueError: If the file is damaged or foreign, or the `trial` is not like the saved one.

    Example:
        ```py
        cv.save("control.npz")
        cv = cvjax.load("control.npz")
        ```
    """
    return storage.read(path, {"trial": trial, "integrand": integrand}, _verified)


def _verified(fields: dict[str, Any], points: Any, saved: Any) -> ControlVariate:
    cv = ControlVariate(**fields)
    if (found := _fingerprint(cv, points)) is not None:
        # Half the digits may differ on another device.
        leaves = jax.tree.leaves(eqx.filter((cv.network, saved), eqx.is_inexact_array))
        slack = max(1e-7, *(float(jnp.finfo(x.dtype).eps) for x in leaves)) ** 0.5
        sizes = np.maximum(np.nanmax(abs(saved), 1, keepdims=True), np.nanmedian(abs(saved)))
        if not np.allclose(found, saved, rtol=0, atol=slack * np.nan_to_num(sizes), equal_nan=True):
            raise storage.Mismatch(
                "holds a network whose saved outputs differ from those with your `trial` or "
                "`integrand`. Build that in the same way, with the same activation and settings."
            )
    return cv


def _fingerprint(cv: ControlVariate, points: Any) -> Array | None:
    """The values of a user's network at a few points, to check the one given to `load`.

    Its arrays alone would not show a change of, say, its activation.
    """
    control = cv._control
    if not isinstance(control, NeuralControl) or isinstance(control.trial, operators.Perceptron):
        return None
    context = None if control.contexts is None else control.contexts[0]
    trial = operators.given(control.embedded(control.trial), context)
    with jax.default_matmul_precision("highest"):
        return jax.vmap(trial)(jnp.asarray(points)).reshape(len(points), -1).astype(points.dtype)


def _extra_at(source: Any, size: int, draw: PyTree, score: PyTree, given: PyTree) -> PyTree:
    if callable(source):
        return source(draw, score) if takes_score(source) else source(draw)
    if given is None:
        raise ValueError(
            "The controls were fitted as values, so they are unknown at a new draw. Pass them as "
            "`cv(draw, controls=...)`, or give `cvjax.Controls` a function."
        )
    given = as_arrays(given, "controls")
    if Layout.of(given, 0).size != size:
        raise ValueError(f"`controls` must have {size} entries, as in the fit.")
    return given


@compiled
def _evaluate(
    cv: ControlVariate, shifted: PyTree, score: PyTree, extras: tuple[PyTree, ...], context: Any
) -> tuple[PyTree, Alarm]:
    dtype = cv._scale.dtype

    def row(tree: PyTree) -> Array:
        if tree is None:
            return jnp.zeros((1, cv._draw.size), dtype)
        return Layout.of(tree, 0).flatten(tree, 1, dtype)

    scores = row(score)
    if len(cv._scored) < cv._draw.size:
        scores = jnp.where(jnp.isin(jnp.arange(cv._draw.size), jnp.array(cv._scored)), scores, 0)
    rows = row(shifted), scores, *map(row, extras)
    values, weights = jnp.zeros_like(cv._scale)[None], jnp.ones(1, dtype)
    origin = row(cv._origin)[0]
    sample = Sample(*rows[:2], values, weights, rows[2:], origin, cv._centre, cv._scale)
    sample = in_chart(sample, cv._chart)
    alarm = Alarm(
        ~jnp.isfinite(jnp.concatenate(rows, 1)).all(),
        "The `draw`, its `score` or its `controls` hold NaN or infinity.",
    )
    if context is not None and isinstance(cv._control, NeuralControl):
        return nan_if_failed(
            [alarm], cv._control.network(sample, context[None].astype(dtype))[0, 0]
        ), alarm
    value = cv._control(sample)[0] * cv._scale
    return cv._output.unflatten(nan_if_failed([alarm], value)), alarm
