"""Controls h - Ph, where Ph is the expectation of h after one step of a chain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from cvjax._inputs.draws import per_draw, read_draws
from cvjax._inputs.layout import as_arrays, require_alike
from cvjax._numerics.lapack import qr, solve_lower
from cvjax._numerics.linalg import epsilon
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn

_NOT_STOCHASTIC = (
    "Each row of `transition` must hold probabilities that sum to 1, but row {row} does not: its "
    "sum is {total:.6g}."
)
_REDUCIBLE = "`transition` has no unique stationary distribution: some states never reach others."


def poisson(h: PyTree | Callable[..., PyTree], ph: PyTree | Callable[..., PyTree]) -> PyTree:
    """The control `h - Ph`, where `Ph` is the expectation of `h` after one step of a chain.

    Any chain that leaves the target invariant will do. It need not be the chain that made the
    draws.

    Args:
        h: Values at the draws, or a function of one draw.
        ph: In the same form, the expectation of `h` one step after that draw.

    Returns:
        The control in the form of `h`, to pass to `cvjax.Controls`.

    Example:
        ```python
        # For an autoregression whose next draw has the mean 0.9 x.
        control = cvjax.controls.poisson(lambda x: x, lambda x: 0.9 * x)
        ```
    """
    if callable(h) and callable(ph):
        return lambda draw: poisson(h(draw), ph(draw))
    if callable(h) or callable(ph):
        raise TypeError("`h` and `ph` must both be functions, or both be values.")
    h, ph = as_arrays(h, "h"), as_arrays(ph, "ph")
    require_alike(h=h, ph=ph)
    return jax.tree.map(lambda a, b: 1.0 * a - b, h, ph)


def gibbs(
    draws: PyTree,
    conditional_means: PyTree | Callable[[PyTree], PyTree],
    probabilities: ArrayLike | None = None,
    *,
    chains: bool = False,
) -> Float[Array, "*draws d"]:
    """The control `h - Ph` of a random-scan Gibbs sampler, with each coordinate in turn as `h`.

    Args:
        draws: The draws, or just the coordinates of interest.
        conditional_means: The mean of each coordinate given all the others, as values or as a
            function of one draw.
        probabilities: The chance that a step updates each coordinate. By default it is 1 / d.
            Only `DellaportasKontoyiannis` depends on it.
        chains: Whether the leading axes are (chain, draw).

    Returns:
        The controls at each draw, to pass to `cvjax.Controls`.

    Example:
        ```python
        # For two standard normals with the correlation 0.5.
        control = cvjax.controls.gibbs(draws, lambda x: 0.5 * x[::-1])
        ```
    """
    arrays = read_draws(draws, chains)
    means = per_draw(conditional_means, "conditional_means", arrays)
    require_alike(draws=arrays.tree, conditional_means=means)
    layout, dtype = arrays.layout, jnp.result_type(float)
    chances = jnp.asarray(1 / layout.size if probabilities is None else probabilities)
    if chances.shape not in [(), (layout.size,)]:
        raise ValueError(f"`probabilities` must be one number, or {layout.size} of them.")
    alarm = Alarm(~((chances >= 0) & (chances <= 1)).all(), "`probabilities` must lie in [0, 1].")
    raise_or_warn([alarm])
    flat = layout.flatten(poisson(arrays.tree, means), arrays.count, dtype)
    return nan_if_failed([alarm], chances * flat).reshape(*arrays.axes, layout.size)


def solve_poisson(transition: ArrayLike, values: ArrayLike) -> Float[Array, "states ..."]:
    """Solve Poisson's equation for a chain with finitely many states.

    The solution h has mean zero, and `h - transition @ h` is `values` minus their mean.
    `poisson(h[states], (transition @ h)[states])` is then a perfect control for `values[states]`,
    and a good one for a similar chain or integrand.

    Args:
        transition: Row i holds the probabilities of moving from state i to each state.
        values: The integrands, with a row for each state.

    Returns:
        h, shaped like `values`.

    Example:
        ```python
        cvjax.controls.solve_poisson(np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.0, 1]))
        ```
    """
    matrix = jnp.asarray(as_arrays(transition, "transition")) * 1.0
    values = jnp.asarray(as_arrays(values, "values")) * 1.0
    if matrix.ndim != 2 or matrix.shape != values.shape[:1] * 2:
        raise ValueError(
            f"`transition` must be square, with a row for each row of `values`, but their shapes "
            f"are {matrix.shape} and {values.shape}."
        )
    count, flat = len(matrix), values.reshape(len(values), -1)
    system = jnp.eye(count, dtype=matrix.dtype) - matrix + 1 / count
    with jax.default_matmul_precision("highest"):
        basis, upper = qr(system)
        inverse = solve_lower(upper.T, basis.T, transpose=True)
        stationary = inverse.mean(0)
        solution = inverse @ (flat - stationary @ flat)
        solution -= stationary @ solution
    bad = ~((jnp.abs(matrix.sum(1) - 1) < 1e-5) & (matrix >= 0).all(1))
    alarms = [
        Alarm(bad, _NOT_STOCHASTIC, facts={"row": jnp.arange(count), "total": matrix.sum(1)}),
        Alarm(~(jnp.linalg.norm(inverse) * epsilon(system) < 0.01), _REDUCIBLE),
        Alarm(~jnp.isfinite(values).all(), "`values` hold NaN or infinity."),
    ]
    raise_or_warn(alarms)
    return nan_if_failed(alarms, solution).reshape(values.shape)
