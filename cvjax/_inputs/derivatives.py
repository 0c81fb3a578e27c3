"""The model's derivatives, as arrays. `_families/curvature.py` says what they are for.

They only choose vector fields, which are affine whatever is found. So a kink, or a derivative that
is wrong or not finite, can cost gain and cannot cause a bias.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cvjax._data.folds import thin
from cvjax._data.sample import Derivatives, Sample
from cvjax._inputs.evaluate import Function
from cvjax._inputs.layout import Layout
from cvjax._numerics.lapack import eigh
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.arrays import constant, namespace, with_dtype
from cvjax._runtime.sharding import is_on_cpu
from cvjax._runtime.traces import Program

# The mean Hessian is taken over this many draws, or more while that takes no more than so many
# products with a vector.
_LEAST_ANCHORS, _PRODUCTS = 12, 2048
# Past this dimension, the Hessian's eigenvectors take longer than all the rest.
_MOST_DIMENSIONS = 2048


def flat_function(f: Callable[[PyTree], PyTree], layout: Layout) -> Callable[[Array], Array]:
    """`f` from a flat draw to its flat entries."""

    def flat(x: Array) -> Array:
        return jnp.concatenate(
            [jnp.ravel(y).astype(x.dtype) for y in jax.tree.leaves(f(layout.unflatten(x)))]
        )

    return flat


def differentiated(
    f: Any, density: Program, layout: Layout, dtype: Any, rows: int
) -> Callable[..., Any] | None:
    """The one program for all derivatives, or None if the model lacks some of them.

    `density` gives the log-density and then the score. For y = (f, score) at x, the program gives
    its derivatives along v and along w, its second along both, and the Hessian of one `entry` of f
    times w.
    """
    if not callable(f) or layout.size > _MOST_DIMENSIONS:
        return None
    density, flat = (
        density._replace(constants=constant(density.constants)),
        flat_function(f, layout),
    )

    def score(draw: PyTree) -> list[Array]:
        leaves = zip(jax.tree.leaves(draw), density.jaxpr.invars)
        return density(*(x.astype(kind.aval.dtype) for x, kind in leaves))[1:]

    def both(x: Array) -> Array:
        return jnp.concatenate([flat(x), flat_function(score, layout)(x)])

    def at(x: Array, v: Array, w: Array, entry: Array) -> tuple[Array, ...]:
        (_, first), (other, second) = jax.jvp(lambda x: jax.jvp(both, (x,), (v,)), (x,), (w,))
        return first, other, second, jax.jvp(jax.grad(lambda x: flat(x)[entry]), (x,), (w,))[1]

    vectors = [jax.ShapeDtypeStruct((rows, layout.size), dtype)] * 3
    return _if_possible(at, *vectors, jax.ShapeDtypeStruct((rows,), np.int32))


class Slopes(NamedTuple):
    """For many draws: the derivative of `f` along a step, and the gradients of some entries."""

    along: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Array]


def slopes_of(f: Any, layout: Layout, dtype: Any, rows: int, entries: int) -> Slopes | None:
    """None unless `f` has derivatives in both modes. A loop or a callback may lack one."""
    flat, vectors = flat_function(f, layout), jax.ShapeDtypeStruct((rows, layout.size), dtype)
    places = jax.ShapeDtypeStruct((rows, entries), np.int32)
    along = _if_possible(lambda x, step: jax.jvp(flat, (x,), (step,))[1], vectors, vectors)
    jacobian = _if_possible(jax.jacrev(lambda x, places: flat(x)[places]), vectors, places)
    return along and jacobian and Slopes(along, jacobian)


def _if_possible(function: Callable[..., Any], *shapes: Any) -> Callable[..., Any] | None:
    try:
        traced = Function(function, "f", 1, *shapes)
        # A user's own batch of matrices becomes several at once, which is what hangs.
        return None if traced.program.can_hang and is_on_cpu(()) else traced.constant().at
    except Exception:
        # Each library has its own error for a rule that it lacks.
        return None


def with_derivatives(sample: Sample, program: Callable[..., Any]) -> Sample:
    xp, d, k = namespace(sample), sample.dimension, sample.integrands // sample.targets
    dtype = np.float64 if xp is np else sample.weights.dtype
    draws, scores, weights = with_dtype((sample.shifted, sample.scores, sample.weights), dtype)
    x, s, weights = constant((draws, scores, weights))

    def call(x: Array, v: Any, w: Array, entry: Any = 0) -> list[Array]:
        x, v, w = xp.broadcast_arrays(x + sample.origin, xp.asarray(v, dtype), w)
        entries = xp.broadcast_to(xp.asarray(entry, np.int32), (len(x),))
        return with_dtype(program(x, v, w, entries), dtype)

    mean, spread = location_and_scale(x, weights)
    unit = safe_divide(1, spread)

    def averaged(points: Array, shares: Array) -> tuple[Array, Array, Array]:
        """The mean gradients of `f`, the mean Hessian H, and a root of C = -inv(H)."""
        # Each row of a call takes one axis from each half.
        half, steps = -(-d // 2), xp.diag(spread)
        v, w = (xp.tile(x, (len(points), 1)) for x in (steps[:half], steps[-half:]))
        low, high = (
            x.reshape(len(points), half, -1) for x in call(points.repeat(half, 0), v, w)[:2]
        )
        first = xp.concatenate([low, high[:, d % 2 :]], 1)
        # A point may lie outside the support.
        shares = shares * xp.isfinite(first[..., k:]).all((1, 2))
        first = xp.tensordot(safe_divide(shares, shares.sum()), _finite(first), 1)
        hessian = first[:, k:] * spread
        curvature, axes = eigh(-(hessian + hessian.T) / 2)
        # By Cramer and Rao's bound, C is at most the variance, and this estimate of that is noisy.
        least = safe_divide(0.5, weights @ ((x - mean) * unit @ axes) ** 2)
        root = spread[:, None] * axes * safe_divide(1, xp.maximum(curvature, least)) ** 0.5
        return first[:, :k] * unit[:, None], hessian * unit * unit[:, None], root

    # A field that depends on the draws biases its control by about 1 / n. After a Newton step, the
    # centre hardly depends on them, and nor does a mean over anchors that are centred there.
    root = averaged(mean[None], weights[:1] * 0 + 1)[2]
    centre = mean + root @ (weights @ s @ root)
    anchors = constant(thin(sample, max(_PRODUCTS // d, _LEAST_ANCHORS)))
    points = centre + anchors.shifted - anchors.weights @ anchors.shifted
    gradient, hessian, root = averaged(points, anchors.weights.astype(dtype))
    covariance = root @ root.T
    fields, offsets = covariance @ gradient, draws - centre

    def form(v: Array, w: Array) -> Array:
        second = call(centre, v, w)[2]
        return second[:, :k] + second[:, k:] @ fields

    # With G the Hessian of g = f + fields . s, the control is G : C + G[x - centre, C s].
    controls = form(root.T, root.T).sum(0) + form(offsets, scores @ covariance)
    # Along the index a . x, the field moves at G[x - centre, C a].
    *_, second, own = call(centre, fields.T, fields.T, xp.arange(k))
    both = xp.stack([controls, offsets @ (second[:, k:] + own).T], -1)
    both = xp.where(xp.isfinite(both).all((0, 2), keepdims=True), both, 0)
    derivatives = Derivatives(hessian, covariance, gradient.T, fields.T)
    return sample._replace(derivatives=derivatives, by_draw={"curvature": both})


def _finite(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return namespace(array).nan_to_num(array, nan=0, posinf=0, neginf=0)
