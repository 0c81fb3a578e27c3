"""The least-squares losses of every training set at once, on standardised columns.

Coefficients are shaped (fits, integrands, controls). Fit `b` leaves out fold `b`, and the last
leaves out nothing. The intercept is profiled out by centring.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cvjax._bases.regression import Moments, Regression
from cvjax._data.folds import Folds, batch_sums
from cvjax._numerics.linalg import epsilon, safe_divide, safe_sqrt


class Problem(eqx.Module):
    """The loss `beta . hessian(beta) / 2 - beta . cross`.

    Attributes:
        unit: One over the standard deviation of each control, or zero for a constant one.
    """

    cross: eqx.AbstractVar[Float[Array, "fits k p"]]
    unit: eqx.AbstractVar[Float[Array, " p"]]

    @abc.abstractmethod
    def hessian(self, beta: Float[Array, "fits k p"]) -> Float[Array, "fits k p"]:
        """The Hessian times `beta`, in the precision of `beta`."""

    @abc.abstractmethod
    def errors(self, beta: Float[Array, "fits k p"]) -> Float[Array, "folds k"]:
        """The weighted squared error of each fit on the fold that it left out."""

    @abc.abstractmethod
    def block(self, fit: Array, columns: Int[Array, " m"]) -> Float[Array, "m m"]:
        """Part of one fit's Hessian."""

    def coefficients(self, beta: Float[Array, "fits k p"]) -> Float[Array, "fits p k"]:
        return (beta * self.unit).mT


class GramProblem(Problem):
    """The loss from Gram matrices, for more draws than controls. More draws add no cost.

    Each fit's own matrix is kept only in float32, which halves the memory.
    """

    cross: Float[Array, "fits k p"]
    unit: Float[Array, " p"]
    narrow_grams: Float[Array, "fits p p"]
    means: tuple[Float[Array, "fits p"], Float[Array, "fits k"]]
    held_out: Moments
    total: Moments

    def __init__(self, moments: Moments) -> None:
        self.held_out, self.total = moments, moments.total()
        self.unit = unit = safe_divide(1, safe_sqrt(jnp.diagonal(self.total.covariances()[0])))

        def standardised(training: Moments) -> tuple[Array, Array, tuple[Array, Array]]:
            gram, cross = training.covariances()
            return (gram * unit * unit[:, None]).astype(jnp.float32), cross.T * unit, training.means

        self.narrow_grams, self.cross, self.means = moments.map_training_sets(standardised)

    def hessian(self, beta: Array) -> Array:
        if beta.dtype == jnp.float32:
            return beta @ self.narrow_grams
        # For fit b it is (G - G_b) / (w - w_b) - m m', on the controls that vary there.
        unit = self.unit * (jnp.diagonal(self.narrow_grams, axis1=1, axis2=2) != 0)[:, None]
        raw, means = beta * unit, self.means[0][:, None]
        products = (raw @ self.total.gram).at[:-1].add(-raw[:-1] @ self.held_out.gram)
        weights = self.total.weight - jnp.append(self.held_out.weight, 0)
        products = products * safe_divide(1, weights)[:, None, None]
        return (products - (raw * means).sum(-1, keepdims=True) * means) * unit

    def errors(self, beta: Array) -> Array:
        raw, (control_means, value_means) = (beta * self.unit)[:-1], self.means
        intercept = value_means[:-1] - (raw * control_means[:-1, None]).sum(-1)
        errors = self.held_out.squared_errors(intercept, raw)
        return jnp.maximum(errors, epsilon(beta) * self.held_out.squares)

    def block(self, fit: Array, columns: Array) -> Array:
        gram, _ = self.held_out.without(fit, self.total).covariances()
        return (gram * self.unit * self.unit[:, None])[columns][:, columns]


class DenseProblem(Problem):
    """The loss from the design itself, for more controls than draws. It has no Gram matrix."""

    cross: Float[Array, "fits k p"]
    unit: Float[Array, " p"]
    design: Float[Array, "n p"]
    narrow_design: Float[Array, "n p"]
    values: Float[Array, "k n"]
    training: Float[Array, "fits 1 n"]
    held_out: Float[Array, "folds 1 n"]

    def __init__(self, design: Array, values: Array, weights: Array, folds: Folds) -> None:
        centred = design - weights @ design
        variance = weights @ centred**2
        varies = variance > 100 * epsilon(design) * (weights @ design**2)
        self.unit = safe_divide(1, safe_sqrt(variance)) * varies
        self.design, self.values = centred * self.unit, values.T
        self.narrow_design = self.design.astype(jnp.float32)
        left_out = (folds.labels() == jnp.arange(folds.count + 1)[:, None])[:, None]
        kept = weights * ~left_out
        self.training = safe_divide(kept, kept.sum(-1, keepdims=True))
        self.held_out = (weights * left_out)[:-1]
        self.cross = (self.training * _centre(self.values, self.training)) @ self.design

    def hessian(self, beta: Array) -> Array:
        design = self.narrow_design if beta.dtype == jnp.float32 else self.design
        training = self.training.astype(beta.dtype)
        return (training * _centre(beta @ design.T, training)) @ design

    def errors(self, beta: Array) -> Array:
        residuals = _centre(self.values - beta @ self.design.T, self.training)
        return (self.held_out * residuals[:-1] ** 2).sum(-1)

    def training_error(self, beta: Float[Array, "k p"]) -> Float[Array, " k"]:
        """The mean squared error of a fit to all the draws."""
        weights = self.training[-1]
        return (weights * _centre(self.values - beta @ self.design.T, weights) ** 2).sum(-1)

    def block(self, fit: Array, columns: Array) -> Array:
        centred = _centre(self.design[:, columns].T, self.training[fit])
        return (centred * self.training[fit]) @ centred.T


class Screened(eqx.Module):
    """A dense problem on a few columns for each integrand, with the rest held at zero."""

    cross: Float[Array, "fits k m"]
    design: Float[Array, "k m n"]
    narrow_design: Float[Array, "k m n"]
    training: Float[Array, "fits 1 n"]

    def __init__(self, problem: DenseProblem, columns: Int[Array, "k m"]) -> None:
        self.cross = jnp.take_along_axis(problem.cross, columns[None], 2)
        self.design, self.training = problem.design.T[columns], problem.training
        self.narrow_design = self.design.astype(jnp.float32)

    def hessian(self, beta: Array) -> Array:
        design = self.narrow_design if beta.dtype == jnp.float32 else self.design
        training = self.training[:, 0].astype(beta.dtype)
        residuals = training * _centre(beta.swapaxes(0, 1) @ design, training)
        return (residuals @ design.mT).swapaxes(0, 1)


def _centre(rows: Array, weights: Array) -> Array:
    return rows - (rows * weights).sum(-1, keepdims=True)


def problem_of(
    regression: Regression, folds: Folds, dense: bool = False
) -> tuple[Problem, Float[Array, "folds batches p"]]:
    """The cheaper form of the losses, unless `dense`, and the batch sums of the controls."""
    sample = regression.sample
    if dense or regression.size > sample.size:
        design = regression.design()
        problem = DenseProblem(design, sample.values, sample.weights, folds)
        return problem, batch_sums(design, sample, folds)
    summary = regression.summarise(folds)
    return GramProblem(summary.moments), summary.batch_sums
