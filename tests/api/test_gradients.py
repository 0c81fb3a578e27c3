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


@pytest.mark.parametrize("name", ["polynomial", "kernel"])
def test_with_scores_the_derivative_of_a_gaussians_square_is_exact(name):
    noise = np.random.default_rng(0).normal(size=200)

    def square(parameters):
        mean, scale = parameters
        x = mean + scale * noise
        return cvjax.estimate(x**2, x, score=-noise / scale, method=METHODS[name]).value

    np.testing.assert_allclose(quick_jit(jax.grad(square))(jnp.array([1.0, 3.0])), [2, 6], 1e-6)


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


def slopes(value, runs):
    """For each run, the derivative of `value(t, run)` at t = 1."""
    return np.asarray(quick_jit(lambda: jax.lax.map(lambda x: jax.grad(value)(1.0, x), runs))())


def cosines(t, noise, reparameterised=False, method=cvjax.Polynomial(2)):  # noqa: B008
    """Its expectation is d exp(-t^2 / 2)."""
    x = t * noise
    model = {"score": -x / t**2} if reparameterised else {"logdensity": lambda x: -x @ x / 2 / t**2}
    return cvjax.estimate(lambda x: jnp.cos(x).sum(), x, method=method, **model).value


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"reparameterised": True}, marks=pytest.mark.slow),
        pytest.param({"method": cvjax.Polynomial(0)}, marks=pytest.mark.slow),
    ],
)
def test_small_batches_leave_no_bias(options):
    noise = np.random.default_rng(0).normal(size=(6000, 32, 3))
    found = slopes(lambda t, x: cosines(t, x, **options), noise)
    assert abs(found.mean() + 3 * np.exp(-0.5)) < 3 * found.std() / len(found) ** 0.5


@pytest.mark.slow
def test_the_second_derivative_is_that_of_the_expectation():
    x = np.random.default_rng(0).normal(size=2000)

    def square(mean):
        method = cvjax.Polynomial(4)
        return cvjax.estimate(x**2, x, lambda x: -((x - mean) ** 2) / 2, method=method).value

    assert quick_jit(jax.hessian(square))(0.0) == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        lambda t, f: cvjax.Kernel(cvjax.kernels.Gaussian(2 * t), ridge=1e-4),
        lambda t, f: cvjax.Kernel(lambda x, y: jnp.exp(-t * (x - y) @ (x - y)), ridge=1e-4),
        lambda t, f: cvjax.Polynomial(2, cvjax.Lasso(0.01 * t)),
        lambda t, f: cvjax.Neural(
            steps=5, width=4, integrand=lambda x, _: f(x), context=np.ones((1, 1))
        ),
    ],
)
def test_a_method_that_holds_the_parameter_adds_nothing_to_the_derivative(method):
    x = np.random.default_rng(0).normal(size=(1, 200, 2))

    def value(t, x):
        def f(x):
            return t * x[0] ** 2

        return cvjax.estimate(f, x, lambda x: -x @ x / 2 / t, method=method(t, f)).value

    np.testing.assert_allclose(slopes(value, x), 2, rtol=1e-6)


@pytest.mark.slow
def test_a_failed_check_makes_the_derivative_plain():
    x = abs(np.random.default_rng(0).normal(size=(1, 4000, 1)))
    method = cvjax.Polynomial(2)

    def value(t, x):
        return cvjax.estimate(x[:, 0], x, lambda x: -x @ x / 2 / t**2, method=method).value

    np.testing.assert_allclose(slopes(value, x), (2 / np.pi) ** 0.5, rtol=0.15)


def test_a_value_alone_needs_no_error_bar_and_no_fold():
    x = np.random.default_rng(0).normal(size=(200, 3))

    def program(field):
        def run(x):
            result = cvjax.estimate(jnp.tanh, x, score=-x, method=cvjax.Polynomial(2))
            return getattr(result, field)

        return quick_jit(run).lower(x).compile().as_text()

    # The 16 folds' products of 9 controls.
    assert "[16,9,9]" in program("stderr") and "[16,9,9]" not in program("value")


def test_scores_that_move_while_the_draws_do_not_are_refused():
    x = np.random.default_rng(0).normal(size=(100, 2))

    def value(t):
        return cvjax.estimate(x**2, x, score=-x / t, method=cvjax.Polynomial(1)).value[0]

    with pytest.raises(TypeError, match="Pass `logdensity`"):
        jax.make_jaxpr(jax.grad(value))(1.0)


@pytest.mark.slow
def test_controls_that_ignore_the_parameter_leave_no_bias():
    def value(t, x):
        method = cvjax.Controls(x**2 - 1)
        return cvjax.estimate(x**2, x, lambda x: -(x**2) / 2 / t, method=method).value

    found = slopes(value, np.random.default_rng(0).normal(size=(1, 20_000)))
    np.testing.assert_allclose(found, 1, atol=0.1)


@pytest.mark.slow
def test_few_effective_draws_do_not_make_the_derivative_worse_than_plain():
    x = np.random.default_rng(0).normal(size=(40, 600, 4))
    logs = np.where(np.arange(600) % 15, -np.inf, 0)

    def value(field):
        def of(t, x):
            options = {"method": cvjax.Polynomial(3), "log_weights": logs, "fallback": False}
            result = cvjax.estimate(jnp.cos(x).sum(1), x, lambda x: -x @ x / 2 / t, **options)
            return getattr(result, field)

        return np.mean((slopes(of, x) + 2 * np.exp(-0.5)) ** 2)

    assert value("value") < 2 * value("plain")
