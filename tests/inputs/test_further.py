"""The default's further points, which keep its control right beyond the last draw."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cvjax
from cvjax._data.folds import Folds
from cvjax._inputs.further import find_reach
from tests.helpers import normal, quick_jit, sample_of, unchecked

# The means of cos(x) and sin(x), for x the log of a Gamma(2) variable.
WAVES = np.array([special.gamma(2 + 1j).real, special.gamma(2 + 1j).imag])


def waves(x):
    return jnp.array([jnp.cos(x[0]), jnp.sin(x[0])])


def logdensity(x):
    return jnp.sum(2 * x - jnp.exp(x))


def log_gammas(seed, size=(600, 1)):
    return np.log(np.random.default_rng(seed).gamma(2.0, size=size))


def gaussian(x):
    return -(x**2).sum(1) / 2, -x


@unchecked
def test_two_errors_cover_a_quantity_that_oscillates_in_a_long_tail():
    errors, covered, stored = [], [], []
    for x in map(log_gammas, range(30)):
        result = cvjax.estimate(waves, x, logdensity)
        errors.append(result.value - WAVES)
        covered.append(abs(errors[-1]) < 2 * result.stderr)
        stored.append(cvjax.estimate(waves, x, score=2 - np.exp(x)).value - WAVES)
    assert np.mean(covered) >= 0.88
    assert np.mean(np.square(errors)) < np.mean(np.square(stored)) / 10


@unchecked
def test_the_interval_covers_it_from_stored_scores():
    covered = []
    for x in (log_gammas(seed, (1000, 1)) for seed in range(80)):
        values = np.c_[np.cos(x), np.sin(x)]
        low, high = cvjax.estimate(values, x, score=2 - np.exp(x)).interval()
        covered.append((low < WAVES) & (high > WAVES))
    assert np.all(np.mean(covered, 0) >= 0.88)


@pytest.mark.slow
def test_a_compiled_call_has_further_points_too():
    x = log_gammas(0)
    eager, stored = (
        cvjax.estimate(waves, x, **how)
        for how in ({"logdensity": logdensity}, {"score": 2 - np.exp(x)})
    )
    compiled = quick_jit(lambda x: cvjax.estimate(waves, x, logdensity))(x)
    assert np.all(abs(compiled.value - eager.value) < eager.stderr)
    assert np.all(compiled.stderr < stored.stderr / 3)


def test_a_point_stays_in_the_fold_of_its_draw_with_an_importance_weight():
    sample, folds = sample_of(*normal(n=203)), Folds(203, 5)
    points, sources = find_reach(sample, folds, gaussian)
    assert (np.searchsorted(folds.starts, sources, "right") - 1 == np.arange(5).repeat(10)).all()
    mean, rows = sample.shifted.mean(0), np.arange(50)
    near, far = sample.shifted[sources], points.shifted
    axes = abs((near - mean) / sample.shifted.std(0)).argmax(1)
    stretches = (far - mean)[rows, axes] / (near - mean)[rows, axes]
    ratios = stretches * stats.norm.pdf(far).prod(1) / stats.norm.pdf(near).prod(1)
    assert stretches.max() > 2
    np.testing.assert_allclose(203 * points.weights, ratios.clip(0, 1) * (stretches != 1))


def test_a_stored_quantity_is_fitted_without_the_points_and_the_others_keep_them():
    x = log_gammas(0)
    both = cvjax.summary(x, logdensity, derived={"stored": np.cos(x[:, 0]), "waves": waves})
    alone = cvjax.summary(x, logdensity, derived={"waves": waves})
    columns = ["mean", "mcse_mean"]
    np.testing.assert_allclose(both.loc[alone.index, columns], alone[columns], 0.01)
    mean, error = both.loc["stored", columns]
    assert abs(mean - WAVES[0]) < 1e-3 and error < 1e-3


@pytest.mark.parametrize("split", [cvjax.CrossFit(3), cvjax.Combined(), cvjax.Holdout()])
def test_points_outside_the_support_or_the_domain_do_no_harm(split):
    x = np.random.default_rng(0).beta(8, 8, size=(401, 1))

    def f(x):
        return jnp.array([x[0], jnp.log(x[0])])

    result = cvjax.estimate(f, x, lambda x: 7 * jnp.log(x * (1 - x))[0], split=split)
    truth = np.array([0.5, special.digamma(8) - special.digamma(16)])
    assert np.all(abs(result.value - truth) < 4 * result.stderr + 1e-12)
    assert np.all(result.variance_reduction > 20)


def test_a_quantity_that_is_undefined_beyond_the_draws_leaves_the_others_alone():
    x = np.random.default_rng(0).normal(size=(400, 1))
    edge = x.min() - 0.1
    result = cvjax.estimate(lambda x: jnp.r_[x**2, jnp.sqrt(x - edge)], x, lambda x: -x @ x / 2)
    assert result.value[0] == pytest.approx(1, abs=1e-8) and result.variance_reduction[1] > 10


@pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")
@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_model_may_raise_an_error_beyond_the_draws(wrap):
    x = np.random.default_rng(0).normal(size=(200, 1))
    edge = abs(x).max() + 0.5

    def guarded(x):
        return -jnp.sum(eqx.error_if(x, abs(x) > edge, "too far") ** 2) / 2

    result = wrap(lambda x: cvjax.estimate(jnp.square, x, guarded))(x)
    np.testing.assert_allclose(result.value, 1, atol=1e-6)
