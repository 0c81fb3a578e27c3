"""Read the values of `f`, and find how far rounding may have moved each before cvjax saw it.

The bound is half a step of the value's own format, or the effect of half a step in the draw. A step
is the gap between neighbouring numbers in a format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cvjax._inputs.by_draw import at_each_draw, numpy_disagrees
from cvjax._inputs.digits import evaluate_in_full, without_halves
from cvjax._inputs.draws import Draws, per_draw
from cvjax._inputs.evaluate import UntraceableError
from cvjax._inputs.forgiving import Forgiving
from cvjax._inputs.formats import DOUBLE, SINGLE, Format, half_formats, hidden_formats
from cvjax._inputs.labelled import Labels
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._inputs.rounding import Rounding
from cvjax._inputs.scores import is_readable, rows_on_host, spread_rows
from cvjax._numerics.linalg import location_and_scale, safe_divide, softmax
from cvjax._runtime.arrays import added_at, constant, fetched, namespace, to_host
from cvjax._runtime.limits import require_room_for_values
from cvjax._runtime.route import is_eager_on_cpu
from cvjax._runtime.sharding import explicit_mesh

# A step below this share of the spread biases a mean by its square, which float32 cannot show, and
# a quantile by less than the gap between 10,000 draws.
_COARSE = 1e-4
# Rounding errors add like a random walk, so this many steps allow for dozens of operations.
_NOISE = 16
# Enough to see whether a column is coarse.
_ROWS = 64
# The bytes that an estimate takes at its peak, for each value in float32 (`benchmarks.memory`).
_ROOM = 20


class Measured(NamedTuple):
    """Values at the draws, and their rounding if that is coarse enough to matter.

    Attributes:
        function: The function that gave the values, in a form that JAX can trace, or None.
    """

    values: PyTree
    rounding: Rounding | None
    function: Callable[[PyTree], PyTree] | None = None


class _Coarse(NamedTuple):
    """The flat entries whose rounding matters, and which of them were rounded only as text."""

    places: np.ndarray
    written: Any


class Gauge:
    """Evaluates quantities and their rounding. Formats are found from draws and stored scores."""

    def __init__(self, draws: Draws, score: Any, log_weights: Any, labels: Labels) -> None:
        stored = [] if score is None or callable(score) else [as_arrays(score, "score")]
        trees = [draws.tree, *stored]
        self.formats = half_formats(trees).union(*map(hidden_formats, trees))
        self.draws, self.log_weights, self.rows = draws, log_weights, np.arange(0)
        if is_readable((draws.tree, log_weights)) and not explicit_mesh(draws.tree):
            self.rows = spread_rows(draws, log_weights, _ROWS)
        self.coarse, self.labels = self._coarse(draws.tree), labels

    def measure(self, f: Any, name: str, room: int = _ROOM) -> Measured:
        """Read `f`, a function of one draw or its values. Each value will take `room` bytes."""
        if not callable(f):
            return self._measure(f, name, room)
        function, readable = Forgiving(f, self.labels), is_readable(self.draws.tree)
        draws = dataclasses.replace(self.draws, tree=without_halves(self.draws.tree))
        try:
            found = self._measure(function, name, room)
            doubtful = function.took_variables and readable and is_readable(found.values)
            if not (doubtful and numpy_disagrees(f, draws, self.labels, found.values)):
                return found._replace(function=function)
        except UntraceableError:
            if not readable:
                raise
        return self._measure(at_each_draw(f, name, draws, self.labels, room), name, room, True)

    def _measure(self, f: Any, name: str, room: int, computed: bool = False) -> Measured:
        draws, cut = self.draws, False
        if callable(f):
            found, cut = self._evaluate(f, name, draws.tree, room)
            coarse = (self._coarse(draws.tree, cut) if cut else self.coarse).places
        elif computed:
            found, coarse = f, self.coarse.places
        else:
            # Where draws were rounded only as text, stored values were computed before that.
            found, coarse = per_draw(f, name, draws), self.coarse.places[~self.coarse.written]
        size = Layout.of(found, len(draws.axes)).size
        if not callable(f) and is_eager_on_cpu(found):
            require_room_for_values(draws.count, size, room, name)
        places = np.arange(size) if len(coarse) else self._coarse(found).places
        if not len(places) or not (is_readable(found) or half_formats((found, draws.tree))):
            return Measured(found, None)

        with np.errstate(all="ignore"):
            logs = np.zeros(draws.count) if self.log_weights is None else self.log_weights
            weights = softmax(to_host(constant(logs)).ravel() * 1.0)
            values, types = _finite(self._flat(found, places, weights)), self._types(found)[places]
            steps, written = _steps(values, types, self.formats)
            if len(coarse):
                points = _finite(self._flat(draws.tree, coarse, weights))
                own, text = _steps(points, self._types(draws.tree, cut)[coarse], self.formats)
                if callable(f):
                    there = self._evaluate(f, name, self._nudged(coarse, own))[0]
                    moved = _finite(abs(self._flat(there, places, weights) - values))
                else:
                    moved = _by_regression(values, points, own, weights)
                xp = namespace(steps, moved)
                written = xp.where(moved.mean(0) > steps.mean(0), text.all(), written)
                steps = xp.maximum(steps, moved)
            rounding = Rounding(values, steps / 2, weights, written, places, size)
            return _without_noise(found, rounding, types, len(draws.axes))

    def _evaluate(self, f: Any, name: str, tree: PyTree, room: int = 0) -> tuple[PyTree, bool]:
        found, cut = evaluate_in_full(
            f, name, len(self.draws.axes), without_halves(tree), room=room
        )
        return as_arrays(found, name), cut

    def _nudged(self, places: np.ndarray, steps: Float[Array, "n m"]) -> PyTree:
        """The draws moved by a whole step, since half a step would be rounded away again."""
        draws, xp = self.draws, namespace(steps)
        # The signs vary as if at random.
        signs = xp.sign(xp.sin(xp.outer(xp.arange(1.0, draws.count + 1), places + 1.0)))
        flat = added_at(np.zeros((draws.layout.size, draws.count)), places, (signs * steps).T).T
        nudges = draws.layout.unflatten(flat.reshape(*draws.axes, -1))
        tree = without_halves(constant(draws.tree))
        return jax.tree.map(lambda x, nudge: x + nudge.astype(x.dtype), tree, nudges)

    def _coarse(self, tree: PyTree, cut: bool = False) -> _Coarse:
        """The entries whose rounding matters. Under `jit`, only half precision can be seen."""
        types = self._types(tree, cut)
        coarse, written = (types > 0) & (types < SINGLE.digits), types < 0
        if len(self.rows) and types.any() and is_readable(tree) and not explicit_mesh(tree):
            x = _finite(rows_on_host(without_halves(tree), self.draws, self.rows).astype(float))
            with np.errstate(all="ignore"):
                steps, written = _steps(x, types, self.formats)
                spread = abs(x - np.median(x, 0)).mean(0)
            # A constant in float64 cannot have lost any variation to rounding.
            hides = (spread > 0) | (steps[0] > DOUBLE.step(x[0]))
            coarse = hides & (steps.mean(0) > _COARSE * spread)
        return _Coarse(np.flatnonzero(coarse), written[coarse])

    def _types(self, tree: PyTree, cut: bool = False) -> np.ndarray:
        """The binary digits of each flat entry's type, or of the type that JAX has `cut` it to.

        Integers are exact, and have 0.
        """

        def digits(x: Any) -> np.ndarray:
            dtype = jax.dtypes.canonicalize_dtype(x.dtype) if cut else x.dtype
            own = Format.of(dtype).digits if jnp.issubdtype(dtype, jnp.floating) else 0
            return np.full(x.size // self.draws.count, own)

        return np.concatenate([digits(x) for x in jax.tree.leaves(tree)])

    def _flat(self, tree: PyTree, places: np.ndarray, weights: Array) -> Float[Array, "n m"]:
        """The flat columns at `places`, in float64 unless traced.

        A draw of weight zero is replaced by the heaviest draw.
        """
        tree = fetched(without_halves(constant(tree)))
        flat = Layout.of(tree, len(self.draws.axes)).flatten(tree, self.draws.count, float)
        xp = namespace(flat, weights)
        flat = xp.asarray(flat[:, places])
        return xp.where(weights[:, None] > 0, flat, flat[xp.argmax(weights)])


def _steps(
    x: Float[Array, "n m"], types: np.ndarray, formats: set[Format]
) -> tuple[Float[Array, "n m"], Bool[Array, " m"]]:
    """The steps of the coarsest format that holds each column, and whether it is a decimal one."""
    xp = namespace(x)
    written = xp.zeros(len(types), bool)
    steps = xp.where(x == 0, 0, xp.ldexp(xp.ones_like(x), xp.frexp(x)[1] - types))
    for format in formats:
        step = format.step(x)
        coarser = format.holds(x) & (step.sum(0) > steps.sum(0))
        steps = xp.where(coarser, step, steps)
        written = xp.where(coarser, format.base == 10, written)
    # Whole numbers are exact counts, unless rounding made them whole. Rounding does so to a
    # constant with a chance equal to the step, and to several values only if the step is 1 or more.
    whole = (x == xp.round(x)).all(0) & (steps.max(0) < xp.where(xp.ptp(x, axis=0) > 0, 1, 1e-3))
    return xp.where(whole | (types == 0), 0, steps), written


def _by_regression(
    values: Float[Array, "n k"], points: Float[Array, "n m"], steps: Array, weights: Array
) -> Float[Array, "1 k"]:
    """How far a step moves stored values, in a coordinate that explains most of their variance.

    A weaker slope may be due to chance, and would put a floor as high as the plain error.
    """
    x, y = (a - weights @ a for a in (points - points[0], values - values[0]))
    covariances, variances = (y.T * weights) @ x, weights @ x**2
    slopes = safe_divide(covariances, variances)
    explains = slopes * covariances > (weights @ y**2)[:, None] / 2
    return (explains * abs(slopes) * (weights @ steps)).max(1, keepdims=True).T


def _without_noise(tree: PyTree, rounding: Rounding, types: np.ndarray, leading: int) -> Measured:
    """Make constant any value that varies only by rounding, so that no check tests that noise."""
    if namespace(rounding) is not np:
        return Measured(tree, rounding)
    values, widths, weights, _, places, size = rounding
    (centre, spread), reach = location_and_scale(values, weights), np.ptp(values, axis=0)
    # Numbers in float64 may have been computed in float32.
    step = np.where(SINGLE.holds(values), SINGLE.step(centre), DOUBLE.step(centre))
    noise = (reach > 0) & (reach <= _NOISE * step) & (types >= SINGLE.digits) & widths.any(0)
    exact = (reach == 0) & (widths.max(0) <= DOUBLE.step(centre))
    rounding = rounding._replace(widths=np.maximum(widths * ~exact, 2 * spread * noise))
    if not noise.any():
        return Measured(tree, rounding)
    levels = np.full(size, np.nan)
    levels[places[noise]] = centre[noise]

    def levelled(x: Any, level: np.ndarray) -> Any:
        if np.isnan(level).all():
            return x
        return np.where(np.isfinite(x + level), level.astype(x.dtype), x)

    levels = Layout.of(tree, leading).unflatten(levels)
    return Measured(jax.tree.map(levelled, tree, levels), rounding)


def _finite(x: Array) -> Array:
    """Replace entries that are not finite by 0. A later check reports them."""
    return namespace(x).nan_to_num(x, nan=0, posinf=0, neginf=0)
