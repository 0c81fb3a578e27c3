"""Derivatives of the model and of the quantities. `_families/curvature.py` says what they are for.

The derivatives only choose vector fields, and the fields are affine whatever their values. So a
kink, or a derivative that is wrong or not finite, can cost gain but cannot cause a bias.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.folds import thin
from cvjax._data.sample import Derivatives, Sample
from cvjax._data.whitening import gaussian_root
from cvjax._inputs.evaluate import Function
from cvjax._inputs.layout import Layout
from cvjax._numerics.linalg import location_and_scale, safe_divide
from cvjax._runtime.arrays import namespace, with_dtype
from cvjax._runtime.sharding import computes_on_cpu
from cvjax._runtime.traces import Program

# The mean Hessian is taken over at least `_LEAST_ANCHORS` draws, and over more if that needs at
# most `_PRODUCTS` Hessian-vector products.
_LEAST_ANCHORS, _PRODUCTS = 12, 2048
# Past this dimension, the Hessian's eigenvectors take longer than all the rest.
_MOST_DIMENSIONS = 2048

Flat = Callable[[Array], Array]


class Jet(NamedTuple):
    """A function's derivatives along v, along w and along both, and one entry's Hessian times w."""

    along_v: Array
    along_w: Array
    along_both: Array
    hessian_w: Array | None


class ModelDerivatives(NamedTuple):
    """The model's derivatives, which every question about the same draws shares.

    Attributes:
        score: The `_differentiated` score.
        anchors: The points about `centre` over which derivatives are averaged, and their weights.
        hessian: The mean Hessian H of log p.
        root: A root of C = -inv(H).
        forms: `_form` for the score.
    """

    score: Callable[..., Jet]
    centre: Float[Array, " d"]
    spread: Float[Array, " d"]
    anchors: tuple[Float[Array, "m d"], Float[Array, " m"]]
    hessian: Float[Array, "d d"]
    root: Float[Array, "d d"]
    forms: Float[Array, "n d"]


def flat_density(density: Program, layout: Layout, x: Float[Array, " d"]) -> tuple[Array, Array]:
    """The log-density and the flat score at x. `density` returns them in that order."""
    leaves = zip(jax.tree.leaves(layout.unflatten(x)), density.jaxpr.invars)
    log, *scores = density(*(leaf.astype(kind.aval.dtype) for leaf, kind in leaves))
    return log, jnp.concatenate([jnp.ravel(s).astype(x.dtype) for s in scores])


def flat_score(density: Program, layout: Layout, x: Float[Array, " d"]) -> Float[Array, " d"]:
    return flat_density(density, layout, x)[1]


def find_curvature(sample: Sample, density: Program, layout: Layout) -> ModelDerivatives | None:
    """The model's derivatives, or None if it is too large or its score lacks two derivatives."""
    flat = functools.partial(flat_score, density, layout)
    if layout.size > _MOST_DIMENSIONS or not (score := _differentiated(flat, sample)):
        return None
    xp, sample = namespace(sample), _in_full(sample)
    x, s, weights = sample.shifted, sample.scores, sample.weights
    mean, spread = location_and_scale(x, weights)
    unit = safe_divide(1, spread)

    def averaged(points: Array, shares: Array) -> tuple[Array, Array, Array]:
        first = _jacobians(score, points, spread)
        # A point may lie outside the support.
        shares = shares * xp.isfinite(first).all((1, 2))
        shares = safe_divide(shares, shares.sum())
        hessian = xp.tensordot(shares, _finite(first), 1) * spread
        root = spread[:, None] * gaussian_root(hessian, (x - mean) * unit, weights)
        return shares, hessian * unit * unit[:, None], root

    # A field that depends on the draws biases its control by about 1 / n. After a Newton step, the
    # centre hardly depends on them, and nor does a mean over anchors that are centred there.
    root = averaged(mean[None], weights[:1] * 0 + 1)[2]
    centre = mean + root @ (weights @ s @ root)
    anchors = thin(sample, max(_PRODUCTS // layout.size, _LEAST_ANCHORS))
    points = centre + anchors.shifted - anchors.weights @ anchors.shifted
    shares, hessian, root = averaged(points, anchors.weights)
    forms = _form(score, sample, centre, root)
    return ModelDerivatives(score, centre, spread, (points, shares), hessian, root, forms)


def with_derivatives(sample: Sample, f: Flat, model: ModelDerivatives) -> Sample:
    """Add the derivatives of `f` to the sample, if it has any. `f` omits the squared quantities."""
    if not (function := _differentiated(f, sample, entries=True)):
        return sample
    xp, (score, centre, spread, (points, shares), *_) = namespace(model.centre), model
    gradient = xp.tensordot(shares, _finite(_jacobians(function, points, spread)), 1)
    gradient, covariance = gradient * safe_divide(1, spread)[:, None], model.root @ model.root.T
    fields = covariance @ gradient
    # With G the Hessian of g = f + fields . s, the field moves along the index a . x at the rate
    # G[x - centre, C a].
    own = function(centre, fields.T, fields.T, xp.arange(len(fields.T))).hessian_w
    rates = (score(centre, fields.T, fields.T).along_both + own).T

    def at(rows: Sample, forms: Array | None) -> Sample:
        full = _in_full(rows)
        forms = _form(score, full, centre, model.root) if forms is None else forms
        controls = _form(function, full, centre, model.root) + forms @ fields
        both = xp.stack([controls, (full.shifted - centre) @ rates], -1)
        both = xp.where(xp.isfinite(both).all((0, 2), keepdims=True), both, 0)
        return rows._replace(by_draw={"curvature": both})

    derivatives = Derivatives(model.hessian, covariance, gradient.T, fields.T)
    further = sample.further and at(sample.further, None)
    return at(sample, model.forms)._replace(derivatives=derivatives, further=further)


def _form(function: Callable[..., Any], sample: Sample, centre: Array, root: Array) -> Array:
    """G : C + G[x - centre, C s] at each draw, for G the Hessian of each entry at the centre."""
    steps = sample.shifted - centre, sample.scores @ (root @ root.T)
    return function(centre, root.T, root.T).along_both.sum(0) + function(centre, *steps).along_both


def _jacobians(function: Callable[..., Any], points: Array, spread: Array) -> Array:
    """At each point, the derivative along each axis times its spread, shaped (point, axis, entry).

    One row of a call gives derivatives along two directions, so the axes go in two halves.
    """
    xp, d = namespace(points), len(spread)
    half, steps = -(-d // 2), xp.diag(spread)
    v, w = (xp.tile(x, (len(points), 1)) for x in (steps[:half], steps[-half:]))
    low, high = (
        x.reshape(len(points), half, -1) for x in function(points.repeat(half, 0), v, w)[:2]
    )
    return xp.concatenate([low, high[:, d % 2 :]], 1)


def _differentiated(f: Flat, sample: Sample, entries: bool = False) -> Callable[..., Any] | None:
    """Compile the `Jet` of `f`, or return None. It includes `hessian_w` only with `entries`."""

    def at(x: Array, v: Array, w: Array, entry: Array) -> Jet:
        (_, first), (other, second) = jax.jvp(lambda x: jax.jvp(f, (x,), (v,)), (x,), (w,))
        own = jax.jvp(jax.grad(lambda x: f(x)[entry]), (x,), (w,))[1] if entries else None
        return Jet(first, other, second, own)

    vectors = [jax.ShapeDtypeStruct(sample.shifted.shape, sample.weights.dtype)] * 3
    program = if_possible(at, *vectors, jax.ShapeDtypeStruct((sample.size,), np.int32))

    def call(x: Array, v: Array, w: Array, entry: Any = 0) -> Jet:
        assert program is not None
        xp = namespace(x, v, w)
        x, v, w = xp.broadcast_arrays(x + sample.origin, v, w)
        entry = xp.broadcast_to(xp.asarray(entry, np.int32), (len(x),))
        return with_dtype(program(x, v, w, entry), w.dtype)

    return program and call


def if_possible(
    function: Callable[..., Any], *shapes: Any, callbacks: bool = True
) -> Callable[..., Any] | None:
    """The function mapped over rows, or None if it lacks a derivative or could hang on a CPU.

    With `callbacks=False`, it is also None if the function calls back to Python.
    """
    try:
        traced = Function(function, "f", 1, *shapes)
        # Mapping would run several of the user's batches of matrices at once, which can hang JAX.
        hangs = traced.program.can_hang and computes_on_cpu()
        return (
            None if hangs or (traced.program.calls_back and not callbacks) else traced.constant().at
        )
    except Exception:
        # Each library has its own error for a rule that it lacks.
        return None


def _in_full(sample: Sample) -> Sample:
    """The draws, scores and weights, in float64 if they are NumPy's."""
    dtype = np.float64 if namespace(sample) is np else sample.weights.dtype
    names = "shifted", "scores", "weights"
    return sample._replace(**with_dtype({name: getattr(sample, name) for name in names}, dtype))


def _finite(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return namespace(array).nan_to_num(array, nan=0, posinf=0, neginf=0)
