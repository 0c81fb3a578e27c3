"""Controls from the proposals of a Metropolis-Hastings chain (South and Sutton, section 18.5).

Row t of every argument describes the step that starts at draw t.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from cvjax._inputs.layout import as_arrays, require_alike
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn

_REJECTED = (
    "At row {row}, `log_ratios` is positive but the proposal was not `accepted`. Pass the log of "
    "the ratio, and check that the arrays line up."
)


def metropolis(current: PyTree, proposed: PyTree, log_ratios: ArrayLike) -> PyTree:
    """A control from Metropolis proposals: the acceptance probability times `h(x) - h(y)`.

    It is an unbiased estimate of the control `h - Ph` of `poisson`.

    Args:
        current: The values of any function h at each draw x.
        proposed: Its values at the proposal y that was made from that draw, accepted or not.
        log_ratios: The log of the Metropolis-Hastings ratio, not capped at zero.

    Returns:
        The control's value at each step, shaped like `current`, to pass to `cvjax.Controls`.

    Example:
        ```py
        control = cvjax.controls.metropolis(draws, proposals, log_ratios)
        cvjax.estimate(f, draws, method=cvjax.Controls(control))
        ```
    """
    return _combine(current, proposed, log_ratios, None, lambda r, _: (_accept(r), -_accept(r)))


def hammer_tjelmeland(
    current: PyTree, proposed: PyTree, log_ratios: ArrayLike, accepted: ArrayLike | None = None
) -> PyTree:
    """The controls of Hammer and Tjelmeland (2008). See `metropolis` for the arguments.

    Without `accepted`, the control is Barker's acceptance probability times `h(y) - h(x)`. Given
    `accepted`, which says whether each proposal was taken, it is the paper's second form.

    Returns:
        The control's value at each step, shaped like `current`, to pass to `cvjax.Controls`.

    Example:
        ```py
        control = cvjax.controls.hammer_tjelmeland(draws, proposals, log_ratios)
        ```
    """

    def factors(ratio: Array, moved: Array) -> tuple[Array, Array]:
        if accepted is None:
            return -jax.nn.sigmoid(ratio), jax.nn.sigmoid(ratio)
        return -moved * (1 - _accept(-ratio)), (1 - moved) * _accept(ratio)

    return _combine(current, proposed, log_ratios, accepted, factors)


def delmas_jourdain(
    current: PyTree, proposed: PyTree, log_ratios: ArrayLike, accepted: ArrayLike
) -> PyTree:
    """The control of Delmas and Jourdain (2009), from a Metropolis chain's decisions.

    It is the mean of the next h given the proposal, minus the next h itself. `accepted` says
    whether each proposal was taken. See `metropolis` for the other arguments.

    Returns:
        The control's value at each step, shaped like `current`, to pass to `cvjax.Controls`.

    Example:
        ```py
        control = cvjax.controls.delmas_jourdain(draws, proposals, log_ratios, accepted)
        ```
    """

    def factors(ratio: Array, moved: Array) -> tuple[Array, Array]:
        return moved - _accept(ratio), _accept(ratio) - moved

    return _combine(current, proposed, log_ratios, as_arrays(accepted, "accepted"), factors)


def _accept(log_ratio: Array) -> Array:
    return jnp.exp(jnp.minimum(log_ratio, 0))


def _combine(
    current: PyTree,
    proposed: PyTree,
    log_ratios: ArrayLike,
    accepted: ArrayLike | None,
    factors: Callable[[Array, Array], tuple[Array, Array]],
) -> PyTree:
    """`a * current + b * proposed`, for the `factors` a and b of each step."""
    current, proposed = as_arrays(current, "current"), as_arrays(proposed, "proposed")
    ratios = jnp.asarray(as_arrays(log_ratios, "log_ratios")) * 1.0
    moved = 0 * jnp.isnan(ratios) if accepted is None else as_arrays(accepted, "accepted")
    require_alike(current=current, proposed=proposed)
    require_alike(log_ratios=ratios, accepted=moved)
    if any(leaf.shape[: ratios.ndim] != ratios.shape for leaf in jax.tree.leaves(current)):
        raise ValueError(
            f"`log_ratios` has the shape {ratios.shape}, so `current` must start with those axes. "
            "With one proposal fewer than draws, drop the last draw."
        )
    moved = jnp.asarray(moved, ratios.dtype)
    steps = {"row": jnp.arange(ratios.size)}
    alarms = [
        Alarm(jnp.isnan(ratios).ravel(), "`log_ratios` is NaN, first at row {row}.", facts=steps),
        Alarm(((moved != 0) & (moved != 1)).any(), "`accepted` must hold booleans, or 0 and 1."),
    ]
    if accepted is not None:
        alarms.append(Alarm(((ratios > 1e-4) & (moved == 0)).ravel(), _REJECTED, facts=steps))
    raise_or_warn(alarms)
    own, other = (nan_if_failed(alarms, factor) for factor in factors(ratios, moved))

    def combine(x: Array, y: Array) -> Array:
        a, b = (f.reshape(f.shape + (1,) * (x.ndim - f.ndim)) for f in (own, other))
        # A proposal outside the support may hold anything.
        return a * x + b * jnp.where(b != 0, y, 0)

    return jax.tree.map(combine, current, proposed)
