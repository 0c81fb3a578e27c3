"""What both ways to train `Neural` share: the network learns what a polynomial leaves."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._bases.regression import LinearControl, Regression
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._fits.least_squares import LeastSquares
from cvjax._methods.base import Trained
from cvjax._methods.neural.control import NeuralControl
from cvjax._methods.neural.smoothness import not_smooth
from cvjax._methods.trainer import Trainer
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.alarms import Alarm


class NeuralTrainer(Trainer):
    """`sample.raw_values` are what the polynomial of `start` leaves, in the user's units."""

    start: NeuralControl
    sample: Sample
    penalty: Any

    @property
    def gate(self) -> Float[Array, " m"]:
        return self.start.gate

    @abc.abstractmethod
    def control(self, parameters: Any, gate: Array) -> NeuralControl:
        """`start`, with this network."""

    def trained(self, parameters: Any, gate: Array) -> Trained:
        control, sample = self.control(parameters, gate), self.sample
        if not (control.polynomial.basis.size and self.steps):
            return Trained(control)
        # Training has stopped, so the polynomial can now be fitted to the held-out draws too.
        left = sample.raw_values + control.polynomial(sample) - control.network(sample, None)
        polynomial, report = fit_polynomial(control.polynomial.basis, sample, left)
        return Trained(eqx.tree_at(lambda c: c.polynomial, control, polynomial), report)

    def alarms(self, parameters: Any | None = None) -> list[Alarm]:
        control = self.start if parameters is None else self.control(parameters, self.gate)
        negative = Alarm(~(jnp.asarray(self.penalty) >= 0), "`penalty` must not be negative.")
        return [negative, *not_smooth(control, self.sample)]


def fit_polynomial(
    basis: Any, sample: Sample, values: Float[Array, "n k"]
) -> tuple[LinearControl, Report]:
    """The least-squares control of the `values`, in the user's units."""
    if not basis.size:
        return LinearControl(basis, values[:0]), Report()
    balanced = dataclasses.replace(basis, balanced=True)
    regression = Regression(balanced, sample._replace(raw_values=values))
    # Least squares reads no key.
    solution = LeastSquares().solve(regression, jax.random.key(0))
    factor = sample.scale * safe_divide(balanced.unit, basis.unit) ** 2
    return LinearControl(basis, solution.coefficients * factor), solution.report
