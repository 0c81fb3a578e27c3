import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import linear_model

import cvjax
from benchmarks.models import cox_process, gain, nuts_runs
from benchmarks.workloads import log_gamma, numpy_design
from cvjax._data.folds import Folds
from cvjax._fits.problems import DenseProblem
from cvjax._fits.proximal import at_zero, minimise
from tests.helpers import SMOOTH_MEANS, assert_calibrated, cases, normal, unchecked

F, X, S = log_gamma(120, 3, 2)
F = 5 * F + 1
TALL = numpy_design(X, S, 2)
WIDE = np.c_[TALL, np.random.default_rng(0).normal(size=(120, 140))]


def intercept(model, controls, weights):
    """The estimate from a scikit-learn model on standardised columns."""
    mean = np.average(controls, 0, weights)
    spread = np.sqrt(np.average((controls - mean) ** 2, 0, weights))
    return model.fit(controls / spread, F, sample_weight=weights).intercept_


def test_matches_glmnet(zvcv):
    for _, settings, expected in cases(zvcv, "lasso"):
        method = cvjax.Polynomial(settings["order"], cvjax.Lasso(np.array(settings["penalty"])))
        result = cvjax.estimate(zvcv["values"], zvcv["draws"], score=zvcv["scores"], method=method)
        np.testing.assert_allclose(result.value, expected, rtol=1e-6)


@pytest.mark.parametrize("controls", [TALL, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize("name", ["ridge", "elastic"])
def test_matches_scikit_learn(name, controls):
    for weights in (np.ones(120), np.random.default_rng(1).exponential(size=120)):
        fit, model = {
            "ridge": (cvjax.Ridge(0.1), linear_model.Ridge(0.1 * weights.sum())),
            "elastic": (
                cvjax.ElasticNet(0.3, 0.1),
                linear_model.ElasticNet(0.1, l1_ratio=0.3, tol=1e-13),
            ),
        }[name]
        method = cvjax.Controls(controls, fit)
        result = cvjax.estimate(F, X, method=method, log_weights=np.log(weights))
        np.testing.assert_allclose(result.value, intercept(model, controls, weights), rtol=1e-7)


@pytest.mark.parametrize(
    "fit, model",
    [
        (
            cvjax.Descent(optax.adam(0.02), lambda b: 0.05 * jnp.abs(b).sum()),
            linear_model.Lasso(0.05),
        ),
        (
            cvjax.Descent(optax.sgd(0.05), lambda b: 0.05 * b @ b, batch_size=32),
            linear_model.Ridge(12),
        ),
        (
            cvjax.Descent(prox=lambda b, step: b - jnp.clip(b, -0.05 * step, 0.05 * step)),
            linear_model.Lasso(0.05),
        ),
    ],
)
def test_descent_agrees_with_direct_solvers(fit, model):
    result = cvjax.estimate(F, X, method=cvjax.Controls(TALL, fit))
    np.testing.assert_allclose(result.value, intercept(model, TALL, np.ones(120)), atol=2e-4)


def test_refit_is_least_squares_on_what_the_lasso_keeps():
    method = cvjax.Controls(WIDE, cvjax.LassoThenLeastSquares(penalty=0.1))
    result = cvjax.estimate(F, X, method=method)
    for k, coefficients in enumerate(
        linear_model.Lasso(0.1, tol=1e-12).fit(WIDE / WIDE.std(0), F).coef_
    ):
        kept = WIDE[:, coefficients != 0]
        assert result.details["active"][k] == kept.shape[1]
        np.testing.assert_allclose(
            result.value[k], linear_model.LinearRegression().fit(kept, F[:, k]).intercept_
        )


def test_search_keeps_the_number_of_controls_in_range():
    x = np.random.default_rng(0).uniform(size=(400, 3))
    fit = cvjax.LassoThenLeastSquares(300, search=True)
    result = cvjax.estimate(
        np.exp(x.sum(1)), x, method=cvjax.Controls(cvjax.controls.legendre(x, 12), fit)
    )
    assert 60 <= result.details["active"] <= 240
    assert abs(result.value - (np.e - 1) ** 3) < min(4 * result.stderr, 0.01 * result.plain_stderr)


@pytest.mark.parametrize("fit", [cvjax.Lasso(), cvjax.Ridge(), cvjax.ElasticNet(0.5)])
def test_cross_validation_reaches_a_nearly_exact_fit(fit):
    _, x, s = normal()
    f = np.c_[1e4 * (x[:, 0] ** 2 + x[:, 1]), np.full(200, 3.0)]
    result = cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(2, fit))
    assert abs(result.value[0] - 1e4) < 1e-5 * result.plain_stderr[0]
    assert result.value[1] == 3 and "penalty" in str(result)


@unchecked
@pytest.mark.slow
def test_intervals_cover_after_selection():
    method = cvjax.Polynomial(2, cvjax.Lasso())
    samples = (normal(seed, n=60, d=12) for seed in range(100))
    results = [cvjax.estimate(f, x, score=s, method=method) for f, x, s in samples]
    assert_calibrated(results, SMOOTH_MEANS, 0.9)


@unchecked
@pytest.mark.slow
def test_lasso_keeps_up_with_zvcv_on_the_cox_process():
    logdensity, start = cox_process(4)
    draws, scores = nuts_runs(logdensity, start, 50, 100, thin=3)
    method = cvjax.Polynomial(2, cvjax.Lasso())
    values = [cvjax.estimate(x, x, score=s, method=method).value for x, s in zip(draws, scores)]
    x, s = draws.reshape(-1, 16), scores.reshape(-1, 16)
    truth = np.linalg.lstsq(np.c_[np.ones(len(x)), numpy_design(x, s, 3)], x)[0][0]
    # ZVCV 2.1.3's default gains 524.8 on other runs of this size from the same posterior.
    assert np.exp(np.log(gain(values, draws.mean(1), truth)).mean()) > 0.8 * 524.8


@pytest.mark.parametrize(
    "fit", [cvjax.Lasso(1e-3, max_steps=1), cvjax.Descent(optax.sgd(1e-6), steps=20)]
)
def test_a_solver_that_stops_early_warns(fit):
    with pytest.warns(cvjax.ConvergenceWarning):
        cvjax.estimate(F, X, method=cvjax.Controls(TALL, fit))


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda: cvjax.Lasso(-1), "penalty"),
        (lambda: cvjax.Ridge(np.nan), "penalty"),
        (lambda: cvjax.ElasticNet(1.5), "l1_ratio"),
        (lambda: cvjax.Descent(penalty=0.1), "penalty"),
        (
            lambda: cvjax.estimate(F, X, method=cvjax.Controls(TALL, cvjax.Lasso(folds=121))),
            "folds",
        ),
    ],
)
def test_bad_settings(make, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        make()


def test_ridge_of_a_high_order_keeps_what_the_linear_terms_gain():
    x, new = np.random.default_rng(0).normal(size=(2, 100, 12))
    cv = cvjax.fit(x[:, 0], x + 4, score=-x, method=cvjax.Polynomial(3, cvjax.Ridge()))
    assert np.var(new[:, 0] - jax.vmap(cv)(new + 4, -new)) < 0.1


def test_penalties_at_either_extreme_give_least_squares_or_the_plain_mean():
    def value(fit):
        return cvjax.estimate(F, X, method=cvjax.Controls(TALL, fit)).value

    unpenalised = intercept(linear_model.LinearRegression(), TALL, None)
    np.testing.assert_allclose(value(cvjax.Lasso(jnp.array(0.0))), unpenalised, rtol=1e-9)
    np.testing.assert_allclose(value(cvjax.Lasso(jnp.array(1e300))), F.mean(0))


def test_an_infinite_gradient_ends_the_solver():
    problem = DenseProblem(TALL, F, np.full(120, 1 / 120), Folds(120, 2))
    problem = eqx.tree_at(lambda p: p.cross, problem, problem.cross * 1e300)
    _, done = minimise(
        problem, at_zero(problem), jnp.ones(()), jnp.zeros(()), 0.05, 10, jnp.array(False)
    )
    assert done.all()


@pytest.mark.parametrize("controls", [TALL, WIDE], ids=["tall", "wide"])
def test_the_elastic_net_meets_its_optimality_conditions(controls):
    cv = cvjax.fit(F, X, method=cvjax.Controls(controls, cvjax.ElasticNet(0.3, 0.1)))
    beta = jax.vmap(lambda unit: cv(X[0], controls=unit))(np.diag(controls.std(0)))
    design = (controls - controls.mean(0)) / controls.std(0)
    gradient = design.T @ (design @ beta - F) / len(F) + 0.07 * beta
    assert 0 < (beta == 0).sum() < beta.size
    np.testing.assert_allclose(gradient[beta != 0], -0.03 * np.sign(beta[beta != 0]), atol=1e-10)
    assert np.abs(gradient[beta == 0]).max() <= 0.03 + 1e-10
