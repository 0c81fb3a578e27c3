"""Neural control variates."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from cvjax._bases.polynomial import PolynomialBasis, count_terms, polynomial_basis
from cvjax._bases.regression import LinearControl
from cvjax._data.folds import thin
from cvjax._data.sample import Sample
from cvjax._data.whitening import decorrelate, standardise
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import Traits
from cvjax._methods.neural.control import NeuralControl, network_frame
from cvjax._methods.neural.guided import Guided
from cvjax._methods.neural.minibatch import Minibatches
from cvjax._methods.neural.operators import Perceptron, operator_order
from cvjax._methods.neural.subspace import Subspace
from cvjax._methods.neural.trainer import fit_polynomial
from cvjax._methods.trainer import Trainer, TrainingOptions
from cvjax._methods.training import AbstractTrainedMethod
from cvjax._numerics.linalg import location_and_scale
from cvjax._runtime.limits import require_integer, require_memory, require_number, require_optimizer
from cvjax._runtime.progress import Progress

# Past this dimension, matrices of d by d cost more than the network.
_MOST_WHITENED = 512


class Neural(AbstractTrainedMethod):
    """Constrained neural control variates (Wan et al., 2019, equation 11).

    A network is the vector field h of the control `c = div(h) + h . s`, and is trained to minimise

        mean((f - c - centre) ** 2 + penalty * c ** 2).

    With `penalty=0, centre=None` that is the paper's plain loss. Pick it when the target is far
    from Gaussian, or the integrand far from a polynomial, along a few directions.

    By default, L-BFGS trains the network on up to 6,144 draws at once, and shrinks it onto the
    directions that matter. It is trained on minibatches instead, as in the paper, if you choose a
    `trial`, `optimizer`, `centre`, `context`, `start`, `probes` or `batch_size`, or turn off
    `early_stopping`. Minibatches are also used if the draws have angles, or over 512 coordinates.

    Args:
        trial: The network, as an Equinox module of one flat, whitened draw. For k integrands it
            returns vector fields, shaped (k, d) or (k * d,), or scalars, shaped (k,). The default
            is a perceptron with two hidden layers, and an `eqx.nn.MLP` with one or two is just as
            fast. Fields must be continuous. Scalars must have no kink, so a network of scalars
            cannot use ReLU. Each angle takes two inputs, so there are d inputs plus one for each
            angle.
        penalty: The weight on the squared control.
        optimizer: Any Optax optimiser, whose parameters are the network's arrays. It is given the
            loss too. On minibatches, the default is Adam with a cosine schedule.
        steps: The most updates. An update of L-BFGS counts as four.
        centre: The starting value of the learned centre. Give a number, `"mean"` for the plain
            mean, or `"pretrain"` for the result of a first run with a large penalty. None fixes the
            centre at zero.
        order: The order of a polynomial fit that is taken out first. The default is the highest,
            up to 2, that the draws can support.
        context: An array with a row for each integrand. The trial function is then
            `trial(draw, context)` with one output, and can serve contexts it has not seen.
        integrand: With `context`, the function `integrand(draw, context)` of one flat draw whose
            values are `f`. The field then follows its gradient, which serves new contexts better.
        start: A control variate from `cvjax.fit` with this method, to train further. Estimate with
            draws that it has not seen, or the error bar will be too small.
        early_stopping: Keep the network that is best on held-out blocks, a sixth of the draws.
        probes: Train with this many Hutchinson probes in place of the exact divergence. The
            final control is always exact.
        batch_size: The draws in a minibatch. The default is 256.
        width: The width of the default perceptron.
        progress: Show a bar during long eager runs, if tqdm is installed.
    """

    trial: Any
    penalty: Any
    context: Any
    integrand: Any
    start: NeuralControl | None
    schedule: TrainingOptions
    centre: Any = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __init__(
        self,
        trial: Any = None,
        penalty: Any = 0.003,
        optimizer: optax.GradientTransformation | None = None,
        steps: int = 3000,
        *,
        centre: Literal["mean", "pretrain"] | float | None = "mean",
        order: int | None = None,
        context: ArrayLike | None = None,
        integrand: Callable[[Array, Array], Array] | None = None,
        start: Any = None,
        early_stopping: bool = True,
        probes: int | None = None,
        batch_size: int | None = None,
        width: int = 32,
        progress: bool = True,
    ) -> None:
        if trial is not None and (isinstance(trial, type) or not callable(trial)):
            raise TypeError(f"`trial` must be a module such as `eqx.nn.MLP(...)`, not {trial!r}.")
        if optimizer is not None:
            require_optimizer(optimizer)
        is_number = isinstance(centre, numbers.Real) and not isinstance(centre, bool)
        if not (is_number or centre in ("mean", "pretrain", None)):
            raise ValueError(
                f"`centre` must be 'mean', 'pretrain', a number or None, not {centre!r}."
            )
        self.start = getattr(start, "_control", start)
        if not isinstance(self.start, NeuralControl | None):
            raise TypeError("`start` must come from `cvjax.fit` with `method=cvjax.Neural(...)`.")
        if start is not None and trial is not None:
            raise ValueError("Give either `trial` or `start`, not both.")
        self.trial, self.penalty, self.centre = trial, require_number("penalty", penalty), centre
        self.context = context if context is None or eqx.is_array(context) else np.array(context)
        self.order = None if order is None else require_integer("order", order, 0)
        if context is not None and order:
            raise ValueError(
                "Leave out `order`: a fitted polynomial does not carry over to a new `context`."
            )
        if integrand is not None and not (callable(integrand) and trial is None):
            raise TypeError("`integrand` must be a function `(draw, context)`, with no `trial`.")
        if integrand is not None and context is None:
            raise ValueError("`integrand` needs a `context`, with a row for each entry of `f`.")
        self.integrand = integrand
        self.width = require_integer("width", width, 1)
        self.schedule = TrainingOptions(
            optimizer,
            Progress(bool(progress)),
            require_integer("steps", steps, 0),
            None if batch_size is None else require_integer("batch_size", batch_size, 1),
            None if probes is None else require_integer("probes", probes, 1),
            bool(early_stopping),
        )
        if trial is not None and not steps:
            raise ValueError(
                "With `steps=0`, `trial` is never trained, and it would be given whitened draws. "
                "For a network that was trained elsewhere, pass "
                "`cvjax.Controls(cvjax.stein_operator(network, order=1))` as the method, with "
                "`order=2` if it returns a scalar. For one from `cvjax.fit`, pass `start`."
            )

    def _trainer(self, sample: Sample) -> Trainer:
        start = self._resumed(sample) if self.start else self._fresh(sample)
        rest = sample._replace(raw_values=sample.raw_values - start.polynomial(sample))
        mean = rest.weights @ rest.raw_values
        centre = mean if isinstance(self.centre, str) else jnp.full_like(mean, self.centre or 0)
        given = self.schedule, dataclasses.replace(start, centre=centre), rest, self.penalty
        if self._searches_subspace(sample):
            return Subspace(*given, sample.values)
        is_default = self.trial is None and self.start is None
        held_out = self.schedule.split(rest).held_out
        return Minibatches(*given, held_out, self.centre, is_default)

    def _searches_subspace(self, sample: Sample) -> bool:
        """Whether to train by L-BFGS. A custom network or training option selects minibatches."""
        schedule = self.schedule
        choices = schedule.optimizer, schedule.batch_size, schedule.probes
        untouched = all(x is None for x in (self.trial, self.context, self.start, *choices))
        defaults = schedule.early_stopping and self.centre == "mean" and schedule.steps > 0
        return untouched and defaults and sample.dimension <= _MOST_WHITENED and not sample.chart

    def _fresh(self, sample: Sample) -> NeuralControl:
        """The control before training. The trainer draws a default network's weights afresh."""
        key = jax.random.key(0)
        d, dtype, contexts = sample.dimension, sample.weights.dtype, self._contexts(sample)
        basis = self._basis(sample)
        # A fit to the held-out draws too would make their residuals anticorrelated with the rest.
        fitting = self.schedule.split(sample).fitting if self.schedule.steps else sample
        polynomial, _ = fit_polynomial(basis, fitting, sample.raw_values)
        _, spread = location_and_scale(sample.raw_values - polynomial(sample), sample.weights)
        unit = jnp.maximum(spread, 1e-6 * sample.scale)
        unit = unit if contexts is None else jnp.sqrt((unit**2).mean(keepdims=True))
        few = thin(sample, 8192)
        frame = network_frame(few, decorrelate if d <= _MOST_WHITENED else standardise)
        trial = self.trial
        if self.integrand is not None:
            if sample.chart:
                raise ValueError("Leave out `integrand`: `Neural` cannot use it with angles.")
            require_memory(16 * d**2, "`Neural` with an `integrand`", "Leave out `integrand`.")
            trial = Guided(self.integrand, few, frame, unit[0], self.width, key)
        elif trial is None:
            require_memory(8 * self.width * len(unit) * (d + 256), "`Neural`", "Split up `f`.")
            inputs = d + (len(sample.chart.places) if sample.chart else 0)
            inputs += 0 if contexts is None else contexts[0].size
            trial = Perceptron(inputs, len(unit) * d, self.width, dtype, key)
        parts = trial, frame, polynomial, unit, sample.centre, jnp.zeros_like(unit), contexts
        control = NeuralControl(*parts, 1, sample.chart)
        order = operator_order(control.embedded(trial), control.rows(few, contexts), len(unit))
        return dataclasses.replace(control, order=order)

    def _basis(self, sample: Sample) -> PolynomialBasis:
        """The polynomial's basis, without the angles.

        A polynomial in an angle's chart is singular, and a network never is.
        """
        angles = set(sample.chart.places if sample.chart else ())
        lines = tuple(j for j in range(sample.dimension) if j not in angles)
        order = self._order(sample.size, len(lines)) if lines else 0
        basis = polynomial_basis(sample, order, lines if angles and lines else None, "standardised")
        return dataclasses.replace(basis, balanced=False)

    def _resumed(self, sample: Sample) -> NeuralControl:
        start, contexts = self.start, self._contexts(sample)
        assert start is not None
        if contexts is not None and start.contexts is not None:
            nothing = LinearControl(start.polynomial.basis, sample.raw_values[:0])
            start = eqx.tree_at(lambda c: (c.contexts, c.polynomial), start, (contexts, nothing))
        elif contexts is not None:
            raise ValueError("`start` was trained without a `context`.")
        trained = len(start.frame.mean), start.polynomial.coefficients.shape[1]
        if trained != (sample.dimension, sample.integrands):
            raise ValueError(
                f"`start` has (dimensions, integrands) = {trained}, but these draws and `f` have "
                f"{sample.dimension, sample.integrands}."
            )
        if jax.tree.structure(start.chart) != jax.tree.structure(sample.chart):
            raise ValueError("`start` was trained with another `period` than these draws have.")
        return start

    def _contexts(self, sample: Sample) -> Array | None:
        if self.context is None:
            return None
        if self.context.shape[:1] != (sample.integrands,):
            raise ValueError(
                f"`context` must have a row for each of the {sample.integrands} entries of `f`, "
                f"but has the shape {self.context.shape}."
            )
        return jnp.asarray(self.context, sample.weights.dtype)

    def _order(self, draws: int, dimension: int) -> int:
        if self.order is not None or self.context is not None:
            return self.order or 0
        return max(q for q in range(3) if count_terms(dimension, q) <= min(draws / 4, 600))

    def check_size(self, draws: int, dimension: int) -> None:
        LeastSquares().check_size(draws, count_terms(dimension, self._order(draws, dimension)))

    @property
    def traits(self) -> Traits:
        # Each fold is a whole training run, so there are few.
        return Traits("Neural", folds=4, cross_fits=True, periodic=True)
