"""Stochastic gradient descent on linear coefficients."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._bases.regression import Regression
from cvjax._data.folds import Folds, sweep
from cvjax._data.report import Report
from cvjax._data.sample import Sample, map_rows
from cvjax._fits.base import CHEAPER, AbstractFit, FitTraits, Solution
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt
from cvjax._runtime.alarms import Alarm, ConvergenceWarning
from cvjax._runtime.limits import require_integer, require_memory, require_optimizer

# Each epoch costs a pass over all the draws for its anchor. Twenty keep that a small share.
_EPOCHS = 20
# The step of the proximal map, which is safe for standardised columns of modest correlation.
_PROX_STEP = 0.1
_UNCONVERGED = (
    "`Descent` did not converge for integrand {integrand}. The estimate and its error bar are "
    "valid, but less precise than they could be. Raise `steps`, or change the learning rate."
)


class Descent(AbstractFit):
    """Minimise `RSS / 2n + penalty(beta)` on standardised columns, in batches (Si et al., 2020).

    Pick it for your own penalty, or for a design too large to hold. The gradient on a minibatch B
    is variance-reduced around an anchor a, which each epoch renews (Johnson and Zhang, 2013):

        g = grad_B(beta) - grad_B(a) + grad(a).

    The optimiser's updates fade to zero along a cosine, so a constant learning rate converges.

    Attributes:
        optimizer: Any Optax optimiser.
        penalty: A function from one integrand's coefficients to a scalar, or None.
        prox: An alternative to `penalty`: the proximal map `prox(beta, step)` of `step` times a
            penalty.
        steps: The number of updates, which is rounded up to a multiple of 20.
        batch_size: The draws in a minibatch.
    """

    optimizer: optax.GradientTransformation = optax.adam(0.02)
    penalty: Callable[[Float[Array, " p"]], Array] | None = None
    prox: Callable[[Float[Array, " p"], float], Array] | None = eqx.field(
        default=None, kw_only=True
    )
    steps: int = eqx.field(static=True, default=4000, kw_only=True)
    batch_size: int = eqx.field(static=True, default=256, kw_only=True)

    def __check_init__(self) -> None:
        require_optimizer(self.optimizer)
        require_integer("steps", self.steps, 1)
        require_integer("batch_size", self.batch_size, 1)
        if any(not callable(x) for x in (self.penalty, self.prox) if x is not None):
            raise TypeError(
                "`penalty` and `prox` must be functions, such as `lambda b: b @ b / 100`."
            )

    def solve(self, regression: Regression, key: PRNGKeyArray) -> Solution:
        sample, scale = regression.sample, regression.sample.scale
        columns, unit, full_gradient = _standardised(regression)
        optimizer = optax.with_extra_args_support(self.optimizer)
        length = -(-self.steps // _EPOCHS)

        def penalty(beta: Array) -> Array:
            if self.penalty is None:
                return jnp.zeros((), beta.dtype)
            return (jax.vmap(self.penalty, 1)(beta * scale) / scale**2).sum().astype(beta.dtype)

        def proximal(beta: Array, gradient: Array) -> Array:
            moved = beta - _PROX_STEP * gradient
            if self.prox is None:
                return moved
            return jax.vmap(self.prox, (1, None), 1)(moved * scale, _PROX_STEP) / scale

        def epoch(carry: tuple[Array, Any], first: Array) -> tuple[tuple[Array, Any], Array]:
            anchor, slope = carry[0], full_gradient(carry[0])

            def step(carry: tuple[Array, Any], index: Array) -> tuple[tuple[Array, Any], Array]:
                beta, state = carry
                rows = self._minibatch(sample, jax.random.fold_in(key, index))
                design = columns(rows)

                def loss(beta: Array) -> Array:
                    change = rows.weights @ (design.T @ (beta - anchor)) ** 2 / 2
                    return change.sum() + (slope * (beta - anchor)).sum() + penalty(beta)

                value, gradient = jax.value_and_grad(loss)(beta)
                if self.prox is not None:
                    # This vanishes exactly at the penalised minimum, for any optimiser to find.
                    gradient = (beta - proximal(beta, gradient)) / _PROX_STEP
                extra = {"value": value, "grad": gradient, "value_fn": loss}
                update, state = optimizer.update(gradient, state, beta, **extra)
                fade = (1 + jnp.cos(jnp.pi * index / (length * _EPOCHS))) / 2
                return (beta + (fade * jnp.asarray(update)).astype(beta.dtype), state), gradient

            def add(carry: tuple, index: Array) -> tuple[tuple, None]:
                inner, gradient = step(carry[0], index)
                return (inner, carry[1] + gradient / length), None

            return jax.lax.scan(add, (carry, 0 * anchor), first + jnp.arange(length))[0]

        zero = jnp.zeros((regression.size, sample.integrands), scale.dtype)
        starts = length * jnp.arange(_EPOCHS)
        (beta, _), gradients = jax.lax.scan(epoch, (zero, optimizer.init(zero)), starts)
        if self.prox is not None:
            beta = proximal(beta, full_gradient(beta) + jax.grad(penalty)(beta))
        # Averaged over an epoch, the gradient is small at a kink of the penalty too.
        stuck = ~(jnp.abs(gradients[-1]).max(0) <= 0.01)
        alarms = (
            Alarm(~jnp.isfinite(beta).all(), "`Descent` diverged: lower the `optimizer`'s rate."),
            Alarm(stuck.any(), _UNCONVERGED, ConvergenceWarning, {"integrand": jnp.argmax(stuck)}),
        )
        report = Report({"active": (beta != 0).sum(0)}, alarms=alarms)
        return Solution(beta * unit, report)

    def _minibatch(self, sample: Sample, key: PRNGKeyArray) -> Sample:
        if sample.size <= self.batch_size:
            return sample
        chosen = jax.random.randint(key, (self.batch_size,), 0, sample.size)
        rows = map_rows(lambda array: array[chosen], sample)
        return rows._replace(weights=rows.weights * sample.size / self.batch_size)

    def check_size(self, draws: int, controls: int, integrands: int = 1) -> None:
        floats = controls * (4 * min(draws, 1024) + 40 * integrands)
        require_memory(floats, f"`Descent` on {controls:,} controls", CHEAPER)

    @property
    def traits(self) -> FitTraits:
        unpenalised = self.penalty is None and self.prox is None
        # Each fold is a whole descent, so there are few.
        return FitTraits(folds=5, basis="standardised" if unpenalised else "monomial")


def _standardised(
    regression: Regression,
) -> tuple[Callable[[Sample], Array], Float[Array, "p 1"], Callable[[Array], Array]]:
    """A map from rows to standardised columns, the columns' scaling, and the full gradient."""
    sample = regression.sample

    def mean_of(function: Callable[[Sample], Array]) -> Array:
        folds = Folds(sample.size, 1)
        return sweep(lambda rows: (function(rows), None), sample, folds, regression.size)[0][0]

    def two_moments(rows: Sample) -> Array:
        controls = regression.basis(rows)
        return jnp.stack([controls, controls**2]) @ rows.weights[:, None]

    mean, square = mean_of(two_moments)
    variance = square - mean**2
    unit = safe_divide(1, safe_sqrt(variance)) * (variance > 100 * epsilon(square) * square)

    def columns(rows: Sample) -> Array:
        return (regression.basis(rows) - mean) * unit

    def gradient(beta: Array) -> Array:
        def over(rows: Sample) -> Array:
            design = columns(rows)
            return (design * rows.weights) @ (design.T @ beta - rows.values)

        return mean_of(over)

    return columns, unit, gradient
