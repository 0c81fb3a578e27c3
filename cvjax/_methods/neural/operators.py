"""The Stein operator of a network at many draws: in closed form, by autodiff, or by probing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.stein import first_order, second_order
from cvjax._numerics.linalg import safe_divide


class NetworkInputs(NamedTuple):
    position: Float[Array, "n d"]
    score: Float[Array, "n d"]
    context: Float[Array, "n ..."] | None


class Perceptron(eqx.Module):
    """The default trial function, whose input is the draw followed by any context."""

    mlp: eqx.nn.MLP

    def __init__(
        self, inputs: int, outputs: int, width: int, dtype: Any, key: PRNGKeyArray
    ) -> None:
        mlp = eqx.nn.MLP(inputs, outputs, width, 2, jax.nn.silu, dtype=dtype, key=key)
        # Starting from no control at all, an early stop can do no harm.
        self.mlp = eqx.tree_at(lambda m: m.layers[-1], mlp, replace_fn=_zeros)

    def drawn_again(self, key: PRNGKeyArray) -> "Perceptron":
        mlp, dtype = self.mlp, self.mlp.layers[0].weight.dtype
        return Perceptron(int(mlp.in_size), int(mlp.out_size), mlp.width_size, dtype, key)

    def __call__(self, position: Array, context: Array | None = None) -> Array:
        return self.mlp(position if context is None else jnp.append(position, context))


class Embedded(eqx.Module):
    """Wraps a trial function, and transforms its inputs so that its control has mean zero.

    A coordinate that never moves has no density, so nothing may depend on it. An angle t of spread
    r becomes sin(t) / r in its own place, and (1 - cos(t)) / r after the other coordinates. Those
    are periodic, and for a narrow angle they are about t / r and 0.

    Attributes:
        moves: 0 for a coordinate that never moves, and 1 for the others.
        spreads: r for each of the angles, which are at the `places`.
    """

    trial: Any
    moves: Float[Array, " d"]
    spreads: Float[Array, " a"]
    places: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, position: Float[Array, " d"], *context: Array) -> Array:
        inputs = position * self.moves
        if self.places:
            at, unit = np.array(self.places), safe_divide(1, self.spreads)
            phases = inputs[at] * self.spreads
            versines = 2 * jnp.sin(phases / 2) ** 2
            inputs = jnp.append(inputs.at[at].set(jnp.sin(phases) * unit), versines * unit)
        return self.trial(inputs, *context)


def _zeros(layer: eqx.nn.Linear) -> eqx.nn.Linear:
    return jax.tree.map(jnp.zeros_like, layer)


def operator_order(trial: Embedded, rows: NetworkInputs, outputs: int) -> int:
    """1 if the trial function gives a vector field for each output, and 2 if a scalar."""
    first, d = jax.tree.map(lambda x: x[0], rows), rows.position.shape[1]
    try:
        shape = jax.eval_shape(given(trial, first.context), first.position).shape
    except (TypeError, ValueError, AttributeError) as error:
        context, size = "" if rows.context is None else " and a context", d + len(trial.places)
        angles = f", in which each of the {size - d} angles takes two numbers," * (size > d)
        raise ValueError(
            f"`trial` must map one flat draw of shape ({size},){angles}{context} to an array: "
            f"{error}"
        ) from error
    if shape in [(outputs, d), (outputs * d,)]:
        return 1
    if shape == (outputs,) or (shape == () and outputs == 1):
        return 2
    raise ValueError(
        f"`trial` returned the shape {shape}. For {outputs} integrands in {d} dimensions it must "
        f"return vector fields, shaped ({outputs}, {d}) or ({outputs * d},), or scalars, shaped "
        f"({outputs},)."
    )


def exact(trial: Embedded, order: int, rows: NetworkInputs) -> Float[Array, "n m"]:
    mlp = trial.trial.mlp if isinstance(trial.trial, Perceptron) else trial.trial
    if order == 1 and not trial.places and _has_closed_form(mlp):
        return closed_form(mlp, trial.moves, rows)

    def one(x: Array, s: Array, context: Array | None) -> Array:
        function = given(trial, context)
        if order == 1:
            return first_order(lambda x: function(x).reshape(-1, len(x)), x, s)
        return second_order(function, x, s).reshape(-1)

    return jax.vmap(one)(*rows)


def probed(
    trial: Embedded, order: int, rows: NetworkInputs, probes: int, key: PRNGKeyArray
) -> Array:
    """Hutchinson's unbiased estimate, whose cost does not grow with the dimension."""

    def one(x: Array, s: Array, context: Array | None, signs: Array) -> Array:
        function = given(trial, context)

        def field(x: Array) -> Array:
            return (function(x) if order == 1 else jax.jacrev(function)(x)).reshape(-1, len(x))

        value, derivative = jax.linearize(field, x)
        return value @ s + jax.vmap(lambda sign: derivative(sign) @ sign)(signs).mean(0)

    count, dimension = rows.position.shape
    signs = jax.random.rademacher(key, (count, probes, dimension), rows.position.dtype)
    return jax.vmap(one)(*rows, signs)


def closed_form(mlp: eqx.nn.MLP, moves: Array, rows: NetworkInputs) -> Float[Array, "n m"]:
    """The controls of a perceptron with one or two hidden layers, without forming its Jacobian.

    A trace is cyclic, so the first and last layers are multiplied once for all the rows.
    """
    hidden, dimension = rows.position * moves, rows.position.shape[1]
    if rows.context is not None:
        hidden = jnp.concatenate([hidden, rows.context.reshape(len(hidden), -1)], 1)
    slopes = []
    for layer in mlp.layers[:-1]:
        before = jax.vmap(layer)(hidden)
        activation = jax.vmap(jax.vmap(mlp.activation))
        hidden, slope = jax.jvp(activation, (before,), (jnp.ones_like(before),))
        slopes.append(slope)
    last = mlp.layers[-1].weight.reshape(-1, dimension, hidden.shape[1])
    first = mlp.layers[0].weight[:, :dimension] * moves
    if len(slopes) == 1:
        divergence = slopes[0] @ (last * first.T).sum(1).T
    else:
        loop = jnp.einsum("mdg,hd->hmg", last, first) * mlp.layers[1].weight.T[:, None]
        divergence = (jnp.tensordot(slopes[0], loop, 1) * slopes[1][:, None]).sum(-1)
    fields = jax.vmap(mlp.layers[-1])(hidden).reshape(len(hidden), -1, dimension)
    return divergence + (fields * rows.score[:, None]).sum(-1)


def floats_per_row(trial: Embedded, dimension: int, outputs: int) -> int:
    """About how many numbers `exact` holds for each row."""
    arrays = jax.tree.leaves(eqx.filter(trial, eqx.is_array))
    widest = max([dimension, *(max(array.shape, default=1) for array in arrays)])
    is_closed = isinstance(trial.trial, Perceptron) and not trial.places
    return widest * (outputs if is_closed else min(dimension, 32))


def rows_at_once(trial: Embedded, dimension: int, outputs: int) -> int:
    """How many rows to differentiate at once, within a few tens of megabytes."""
    return max(2**21 // floats_per_row(trial, dimension, outputs), 16)


def _has_closed_form(mlp: Any) -> bool:
    return (
        type(mlp) is eqx.nn.MLP
        and len(mlp.layers) in (2, 3)
        and "scalar" not in (mlp.in_size, mlp.out_size)
        and all(type(layer) is eqx.nn.Linear for layer in mlp.layers)
        and not any(map(eqx.is_array, jax.tree.leaves((mlp.activation, mlp.final_activation))))
        and not jax.make_jaxpr(mlp.final_activation)(1.0).eqns
    )


def given(trial: Any, context: Array | None) -> Callable[[Array], Array]:
    return lambda x: trial(x) if context is None else trial(x, context)
