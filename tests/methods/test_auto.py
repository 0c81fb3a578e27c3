import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import cvjax
from cvjax._data.folds import default_folds
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import gather, read_draws
from cvjax._methods.auto import members
from cvjax._methods.auto.echo import products_without_echo
from cvjax._methods.auto.shared import Scores
from cvjax._methods.auto.study import Given, arrange, evaluate
from cvjax._methods.auto.truncation import truncated
from cvjax._methods.stack import convex_weights
from tests.helpers import (
    SMOOTH_MEANS,
    assert_calibrated,
    normal,
    quick_jit,
    smooth,
    unchecked,
)

# At gains above 100,000 the error is mostly that of tails which no draw reached. The error bar can
# only guess at it: see docs/error-bars.md.
WIDEST = 4.5


def test_default_beats_a_cubic_and_covers():
    runs = [normal(seed) for seed in range(60)]
    auto, cubic = (
        [cvjax.estimate(f, x, score=s, method=method) for f, x, s in runs]
        for method in (None, cvjax.Polynomial(3))
    )
    errors = [np.mean([(r.value - SMOOTH_MEANS) ** 2 for r in rs], 0) for rs in (auto, cubic)]
    assert np.all(errors[0] < errors[1] / 3)
    assert_calibrated(auto, SMOOTH_MEANS, 0.88, WIDEST)
    np.testing.assert_allclose(sum(auto[0].members.values()), 1)
    assert "carried by" in str(auto[0]) and "%" in str(auto[0])


@unchecked
def test_interval_widens_for_an_integrand_ruled_by_its_tails():
    draws = np.random.default_rng(0).normal(size=(60, 200, 3))
    assert_calibrated([cvjax.estimate(x[:, :2] ** 6, x, score=-x) for x in draws], 15, 0.8)


@pytest.mark.slow
@unchecked
def test_interval_covers_where_the_gain_is_huge_and_the_error_one_sided():
    gammas = np.random.default_rng(0).gamma(4.0, size=(40, 150, 60))
    results = [cvjax.estimate(np.log(g[:, :6]), np.log(g), score=4 - g) for g in gammas]
    assert_calibrated(results, special.digamma(4), 0.88, WIDEST)


def test_a_large_residual_is_cut_only_if_the_fit_to_all_draws_lacks_it():
    weights = np.full((4, 25), 0.01)
    table = np.zeros((5, 2, 1, 26))
    table[0, :, 0, 0] = 1
    table[-1, :, 0, -1] = 1, 0
    own, extrapolated = np.array(truncated(table, weights))[:-1, :, 0, :-1].sum((0, 2))
    assert own == 1 and 0 < extrapolated < 0.2


def test_a_left_out_fold_has_no_say_in_its_second_stage():
    f, x, s = normal()
    sample = flatten(gather(f, read_draws(x, False), None, s, None, (0, 1, 2)))[0]
    study = arrange(sample, folds := default_folds(sample))
    smoother = members._least_squares(evaluate(study, Scores()), study, False)

    def products(values):
        left = members.residuals(smoother, evaluate(study, Given(2), values))
        return products_without_echo(left, study.batch_weights)

    before, after = products(f), products(f + 100 * x[:, :2] * (folds.labels() == 3)[:, None])
    np.testing.assert_allclose(after[3], before[3], rtol=1e-6)
    assert not np.allclose(after[4], before[4])


@pytest.mark.slow
def test_default_does_no_harm_where_nothing_can_be_gained():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 200, 2))
    results = [cvjax.estimate(f, x, score=-x) for f in noise for x in [rng.normal(size=(200, 3))]]
    ours, plain = (np.mean([getattr(r, n) ** 2 for r in results]) for n in ("value", "plain"))
    assert ours < 1.1 * plain


def test_default_is_exact_for_polynomials_and_constants():
    _, x, s = normal()
    result = cvjax.estimate(np.c_[x[:, 0] * x[:, 1] + x[:, 2] ** 2, 0 * x[:, 0] + 7], x, score=s)
    np.testing.assert_allclose(result.value, [1, 7], atol=1e-7)


@pytest.mark.slow
def test_many_draws_integrands_and_weights_in_float32(float32):
    rng = np.random.default_rng(0)
    x = 1.2 * rng.normal(size=(9001, 2)).astype(np.float32)
    x[:, 1] = 4.0
    frequencies = np.linspace(0.2, 2, 50, dtype=np.float32)
    log_weights = -(x[:, 0] ** 2) / 2 * (1 - 1 / 1.44)
    result = cvjax.estimate(np.cos(x[:, :1] * frequencies), x, score=-x, log_weights=log_weights)
    assert np.all(np.abs(result.value - np.exp(-(frequencies**2) / 2)) < 5 * result.stderr)
    assert np.all(result.variance_reduction > 100)


@pytest.mark.slow
def test_few_draws_in_many_dimensions():
    x = np.random.default_rng(0).normal(size=(1, 20, 300))
    result = cvjax.estimate(x[..., 7] ** 2, x, score=-x, chains=True)
    assert abs(result.value - 1) < 4 * result.stderr


def log_gamma_sine(seed, n=1000, dtype=np.float32, stretch=1):
    x = stretch * np.log(np.random.default_rng(seed).gamma(3.0, size=(n, 2))).astype(dtype)
    return np.sin(x[:, 0]), x, 3 - np.exp(x)


@pytest.mark.slow
@unchecked
@pytest.mark.parametrize("n", [1000, 4000])
def test_default_does_not_magnify_rounding(n):
    moves = []
    for seed in range(10):
        runs = (log_gamma_sine(seed, n, np.float64, stretch) for stretch in (1, 1 + 1e-13))
        a, b = (cvjax.estimate(f, x, score=s) for f, x, s in runs)
        moves.append([abs(a.value - b.value) / a.stderr, abs(b.stderr / a.stderr - 1)])
    assert np.all(np.median(moves, 0) < 1e-3)


@pytest.mark.slow
@unchecked
def test_traced_default_covers_in_float32(float32):
    run = jax.jit(lambda f, x, s: cvjax.estimate(f, x, score=s))
    results = [run(*log_gamma_sine(seed)) for seed in range(40)]
    assert_calibrated(results, special.gamma(3 + 1j).imag / 2, 0.8, WIDEST)


@pytest.mark.slow
@unchecked
@pytest.mark.parametrize("blend", [cvjax.Select, cvjax.Stack])
def test_default_loses_nothing_inside_a_blend_in_float32(float32, blend):
    f, x, s = log_gamma_sine(0)
    alone = cvjax.estimate(f, x, score=s)
    method = blend([cvjax.Auto(), cvjax.Polynomial(1), cvjax.Polynomial(60)])
    inside = cvjax.estimate(f, x, score=s, method=method)
    assert abs(inside.value - alone.value) < alone.stderr
    assert 0.5 < inside.stderr / alone.stderr < 2


def test_fitted_default_works_on_new_draws():
    f, x, s = normal()
    cv = cvjax.fit(f, x, score=s)
    x = np.random.default_rng(1).normal(size=(2000, 3))
    residuals = smooth(x) - jax.vmap(cv)(x, -x)
    assert np.all(residuals.var(0) < smooth(x).var(0) / 30)
    assert np.all(np.abs(residuals.mean(0) - SMOOTH_MEANS) < 4 * residuals.std(0) / 2000**0.5)
    again = cvjax.estimate(smooth(x), x, score=-x, method=cvjax.Controls(cv))
    assert np.all(again.variance_reduction > 20)


def test_stack_blends_members_that_each_miss_something():
    _, x, s = normal()
    members = [cvjax.Controls(x[:, 0]), cvjax.Controls(x[:, 1]), cvjax.Polynomial(1, subset=[2])]
    result = cvjax.estimate(x[:, 0] + x[:, 1], x, score=s, method=cvjax.Stack(members))
    weights = [result.members[f"Controls(LeastSquares) #{i}"] for i in (1, 2)]
    np.testing.assert_allclose(weights, 0.5, atol=0.15)
    assert "plain" in result.members
    assert result.variance_reduction > 2


_weights = quick_jit(convex_weights)


@given(st.integers(0, 10**6))
def test_convex_weights_match_scipy(seed):
    rng = np.random.default_rng(seed)
    residuals = rng.normal(size=(30, 5)) * [100, *10 ** rng.uniform(-3, 0, 4)]
    products = residuals.T @ residuals
    weights = np.array(_weights(products, jnp.ones(5, bool)))
    best = optimize.nnls(np.r_[residuals, np.ones((1, 5))], np.eye(31)[-1])[0]
    best /= best.sum()
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert weights @ products @ weights <= 1.02 * best @ products @ best
