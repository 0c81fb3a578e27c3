"""Langevin Stein operators by autodiff: the definition that every closed form is tested against."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

# Directional derivatives taken at once, which bounds memory in high dimensions.
_DIRECTIONS = 32


def stein_operator(
    function: Callable[[PyTree], PyTree],
    logdensity: Callable[[PyTree], Array] | None = None,
    *,
    order: int = 2,
) -> Callable[..., PyTree]:
    """Turn any smooth function into one whose mean under the target is zero.

    With `s` the score, order 1 gives `div(h) + h . s`, and order 2 gives
    `laplacian(h) + grad(h) . s`. The density times `h` (order 1) or its gradient (order 2) must
    vanish at infinity and at any boundary.

    Args:
        function: `h`, a function of one draw. For order 1 it returns a vector field, shaped like
            the draw. For order 2 it returns any array or pytree, and each entry is treated alone.
        logdensity: If given, the returned function computes the score itself.
        order: 1 or 2.

    Returns:
        A function `(draw, score)`, or of the draw alone if `logdensity` was given.

    Example:
        ```python
        control = cvjax.stein_operator(jnp.sin, logdensity)
        jax.vmap(control)(draws).mean(0)  # near zero
        ```
    """
    if order not in (1, 2):
        raise ValueError(f"`order` must be 1 or 2, not {order!r}.")

    def operator(draw: PyTree, score: PyTree = None) -> PyTree:
        draw = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, draw)
        if score is None:
            if logdensity is None:
                raise ValueError("Pass the `score` at the draw, or give the operator `logdensity`.")
            score = jax.grad(logdensity)(draw)
        _require_like_draw("`score`", score, draw)
        x, unravel = ravel_pytree(draw)
        s = ravel_pytree(score)[0].astype(x.dtype)
        output = jax.eval_shape(function, draw)

        def flat(x: Array) -> Array:
            return ravel_pytree(function(unravel(x)))[0]

        if order == 1:
            _require_like_draw("The output of `function`", output, draw)
            return first_order(flat, x, s)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), output)
        return ravel_pytree(zeros)[1](second_order(flat, x, s))

    # The score is optional in the signature, so this tells `cvjax.Controls` to pass it.
    vars(operator)["_needs_score"] = logdensity is None
    return operator


def first_order(field: Callable[[Array], Array], x: Float[Array, " d"], s: Array) -> Array:
    """The first-order operator of fields shaped (..., d)."""
    value, derivative = jax.linearize(field, x)
    return _sum_over_axes(lambda axis: derivative(axis) @ axis, x) + value @ s


def second_order(function: Callable[[Array], Array], x: Float[Array, " d"], s: Array) -> Array:
    """The second-order operator of each entry of `function`."""

    def along(direction: Array) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(function, (x,), (direction,))[1]

    laplacian = _sum_over_axes(lambda axis: jax.jvp(along(axis), (x,), (axis,))[1], x)
    return laplacian + along(s)(x)


def _sum_over_axes(term: Callable[[Array], Array], x: Array) -> Array:
    def at(index: Array) -> Array:
        return term(jax.nn.one_hot(index, len(x), dtype=x.dtype))

    if len(x) <= _DIRECTIONS:
        return jax.vmap(at)(jnp.arange(len(x))).sum(0)
    return jax.lax.map(jax.checkpoint(at), jnp.arange(len(x)), batch_size=_DIRECTIONS).sum(0)


def _require_like_draw(what: str, tree: PyTree, draw: PyTree) -> None:
    found, wanted = (jax.tree.map(jnp.shape, each) for each in (tree, draw))
    if found != wanted:
        raise ValueError(f"{what} must be shaped like the draw, {wanted}, but is {found}.")
