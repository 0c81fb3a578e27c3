"""A test that a trial function is smooth enough for its Stein operator.

The operator is `div(V) + V . s`, where V is the trial function or, at second order, its gradient.
Where V jumps, its divergence has a spike that autodiff does not see, and the mean is not zero.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.guided import Guided
from cvjax._methods.neural.operators import Perceptron, given
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm

_NOT_SMOOTH = ", so its control would not have mean zero. "
_JUMPS = (
    f"`trial` is not smooth: it jumps{_NOT_SMOOTH}Use a continuous activation, and no `sign`, "
    "`round` or step."
)
_KINKS = (
    "`trial` returns scalars and is not smooth: its gradient jumps, as under ReLU, which is "
    f"Equinox's default activation{_NOT_SMOOTH}Use a smooth one, such as `jax.nn.silu`, or return "
    "vector fields."
)
_GUIDE_KINKS = (
    f"`integrand` is not smooth: its gradient jumps, as under ReLU{_NOT_SMOOTH}Use a smooth "
    "activation in it, or leave `integrand` out."
)
# Lines between pairs of draws are cut into pieces, and each piece is halved so many times.
_LINES, _PIECES, _HALVINGS = 64, 8, 14
# The least jump, as a share of the size of V. A kink in V leaves about 1e-5, and so does float32.
_LEAST_JUMP = 1e-3


def not_smooth(control: NeuralControl, sample: Sample) -> list[Alarm]:
    """An alarm that is raised if V jumps.

    Pass the trained network, since a last layer that starts at zero hides jumps in earlier layers.
    """
    if isinstance(control.trial, Perceptron):
        return []
    starts = control.rows(thin(sample, _LINES), None).position
    contexts = control.contexts
    contexts = None if contexts is None else contexts[np.arange(len(starts)) % len(contexts)]

    def on_line(start: Array, end: Array, context: Array | None) -> tuple[Array, Array]:
        trial, direction = given(control.embedded(control.trial), context), end - start

        def along(t: Array) -> Array:
            """The part of V that lies along the line, for each output."""
            if control.order == 1:
                return trial(start + t * direction).reshape(-1, len(start)) @ direction
            return jax.jvp(trial, (start + t * direction,), (direction,))[1].ravel()

        edges = jnp.arange(_PIECES, dtype=start.dtype) / _PIECES
        return jax.vmap(lambda edge: _jump(along, edge, 1 / _PIECES))(edges)

    ends = jnp.roll(starts, len(starts) // 2 + 1, 0)
    found = jnp.stack(jax.vmap(on_line)(starts, ends, contexts))
    jumps, values = jnp.where(jnp.isfinite(found), found, 0)
    share = safe_divide(jumps.max((0, 1)), jnp.sqrt((values**2).mean((0, 1))))
    # A network in half precision moves in steps of its own rounding.
    weights = jax.tree.leaves(eqx.filter(control.trial, eqx.is_inexact_array))
    least = max([_LEAST_JUMP, *(16 * float(jnp.finfo(x.dtype).eps) for x in weights)])
    message = _KINKS if control.order == 2 else _JUMPS
    return [
        Alarm(share.max() > least, _GUIDE_KINKS if isinstance(control.trial, Guided) else message)
    ]


def _jump(
    function: Callable[[Array], Array], left: Array, width: float
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The change in `function` that its slope does not explain, and its value there.

    Over a width h, the trapezoid rule misses the change by h^3 if the function is smooth, by h at a
    kink, and by the whole of a jump. So the search repeatedly keeps the half with the larger miss.
    """

    def halve(left: Array, width: Array) -> tuple[Array, tuple[Array, Array]]:
        points = left + width * jnp.arange(3, dtype=left.dtype)
        values, slopes = jax.jvp(jax.vmap(function), (points,), (jnp.ones_like(points),))
        missed = abs(values[1:] - values[:-1] - width * (slopes[1:] + slopes[:-1]) / 2)
        worse = missed.sum(1).argmax()
        return points[worse], (missed[worse], values[1])

    widths = jnp.asarray(width / 2 ** np.arange(1, _HALVINGS + 1), left.dtype)
    missed, values = jax.lax.scan(halve, left, widths)[1]
    return missed[-1], values[-1]
