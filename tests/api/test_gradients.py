import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import cvjax
from tests.helpers import quick_jit

METHODS = {
    "auto": None,
    "polynomial": cvjax.Polynomial(3),
    "lasso": cvjax.Polynomial(2, cvjax.Lasso(0.01)),
    "kernel": cvjax.Kernel(order=2),
    "nystrom": cvjax.Kernel(order=2, landmarks=20),
    "neural": cvjax.Neural(steps=50, width=4),
    "stack": cvjax.Stack([cvjax.Polynomial(2, cvjax.AsymptoticVariance())]),
}
QUICK = ("polynomial",)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in METHODS]
)
def test_gaussian_derivatives_with_repeated_rows_and_an_exact_fit(name):
    x = 1 + 2 * np.random.default_rng(0).normal(size=150).repeat(2)

    def expectation(parameters):
        mean, scale, factor = parameters
        return cvjax.estimate(
            lambda x: factor * x**2,
            x,
            lambda x: -(((x - mean) / scale) ** 2) / 2,
            method=METHODS[name],
        ).value

    gradient = quick_jit(jax.grad(expectation))(jnp.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(gradient, [6, 12, 5], rtol=0.1 if name == "lasso" else 0.03)


def test_gamma_derivative_beats_the_score_function_estimator_a_thousandfold():
    x = np.log(np.random.default_rng(0).gamma(3.0, size=(100, 1000)))

    def derivative(x):
        def expectation(shape):
            logdensity = lambda x: shape * x - jnp.exp(x)  # noqa: E731
            return cvjax.estimate(jnp.exp(x / 2), x, logdensity, method=cvjax.Polynomial(3)).value

        return jax.jvp(expectation, (3.0,), (1.0,))[1]

    truth = special.poch(3, 0.5) * (special.digamma(3.5) - special.digamma(3))
    f = np.exp(x / 2)
    baseline = np.mean((f - f.mean(1, keepdims=True)) * (x - x.mean(1, keepdims=True)), 1)
    ours = np.array(list(map(quick_jit(derivative), x)))
    assert np.mean((ours - truth) ** 2) < np.mean((baseline - truth) ** 2) / 1000


@pytest.mark.parametrize("method", [cvjax.Polynomial(2), cvjax.Kernel(cvjax.kernels.Gaussian(0.5))])
def test_with_scores_the_derivative_is_that_of_the_estimator(method):
    x = np.random.default_rng(0).normal(size=(100, 2))

    @quick_jit
    def value_and_slope(t):
        def value(t):
            return cvjax.estimate(jnp.cos(t * x[:, 0]), t * x, score=-x / t, method=method).value

        return jax.value_and_grad(value)(t)

    difference = (value_and_slope(1.00001)[0] - value_and_slope(0.99999)[0]) / 2e-5
    np.testing.assert_allclose(value_and_slope(1.0)[1], difference, rtol=1e-4)
