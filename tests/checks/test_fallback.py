"""A failed check changes the result, and the result says so."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cvjax
from tests.helpers import autoregression, quick_jit, said

LINEAR = cvjax.Polynomial(1)
GAMMA = np.random.default_rng(0).gamma(3.0, size=(2, 150, 2))
# The scores lack the Jacobian of the log.
X, WRONG = np.log(GAMMA), {"score": 2 - GAMMA, "chains": True}


def assert_plain(result):
    np.testing.assert_array_equal(
        [result.value, result.stderr], [result.plain, result.plain_stderr]
    )
    assert result.findings["fallback"] and "plain estimates" in str(result)


def test_wrong_scores_give_the_plain_estimates_on_every_route():
    for call in (
        lambda: cvjax.estimate(X, X, **WRONG),
        lambda: cvjax.estimate_log(X, X, **WRONG),
        lambda: cvjax.quantile(X, X, q=[0.2, 0.5], **WRONG),
        lambda: cvjax.probability(X, X, below=1.0, method=LINEAR, **WRONG),
    ):
        result, [message] = said(call)
        assert_plain(result)
        assert "Stein" in message and "plain estimates" in message and "stein" in str(result)
    np.testing.assert_allclose(said(lambda: cvjax.estimate(X, X, **WRONG))[0].value, X.mean((0, 1)))


@pytest.mark.parametrize("method", [None, LINEAR])
def test_the_table_says_that_it_is_plain(method):
    table, [_] = said(lambda: cvjax.summary(X, method=method, quantiles=0.5, **WRONG))
    for column in "mean", "sd", "mcse_mean", "mcse_sd", "q50":
        np.testing.assert_array_equal(table[column], table[f"plain_{column}"])
    assert (table["fallback"] == 1).all() and (table["failed_check"] == "stein").all()
    assert table.attrs["findings"] == ["stein"]
    sound = cvjax.summary(X, method=method, score=3 - GAMMA, chains=True)
    assert not sound["fallback"].any() and np.isfinite(sound.to_numpy()).all()


def test_a_named_method_keeps_its_value_and_its_error_reaches_the_plain_estimate():
    design = np.c_[np.ones(300), 2 - GAMMA.reshape(-1, 2)]
    expected = np.linalg.lstsq(design, X.reshape(-1, 2))[0][0]

    def run(x):
        return cvjax.estimate(x, x, method=LINEAR, **WRONG)

    for result in said(lambda: run(X))[0], quick_jit(run)(X):
        np.testing.assert_allclose(result.value, expected)
        assert np.all(np.abs(result.value - special.digamma(3)) < 1.2 * result.stderr)
        assert np.all(result.stderr < 1.1 * np.abs(result.value - result.plain))
        assert "widened" in str(result) and not result.findings["fallback"]


def test_the_fallback_works_under_jit():
    run = quick_jit(
        lambda s: cvjax.probability(X, X, below=1.0, score=s, chains=True, method=LINEAR)
    )
    assert_plain(run(2 - GAMMA))
    assert np.all(run(3 - GAMMA).variance_reduction > 1.5)


def test_the_fallback_can_be_turned_off():
    result, [message] = said(lambda: cvjax.estimate(X, X, fallback=False, **WRONG))
    # These are the scores of the log of a Gamma(2) variable.
    np.testing.assert_allclose(result.value, special.digamma(2), atol=0.03)
    assert result.findings["stein"] and not result.findings["fallback"] and "left as" in message
    with pytest.raises(TypeError, match="`fallback`"):
        cvjax.estimate(X, X, fallback="no", **WRONG)


def stepped(v):
    return 2.0 * (v[0] > 0) - v @ v / 2


def stepped_draws():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 3))
    x[:, 0] = np.abs(x[:, 0]) * np.where(rng.random(600) < special.expit(2), 1, -1)
    return x


def test_a_jump_costs_only_the_rows_that_it_touches():
    table, [message] = said(lambda: cvjax.summary(stepped_draws(), stepped))
    assert "jump in x[0]," in message and "x[0] fell back" in message
    assert (
        list(table["fallback"]) == [1, 0, 0]
        and table.loc["x[0]", "mean"] == table.loc["x[0]", "plain_mean"]
    )
    np.testing.assert_allclose(table[["mean", "sd"]][1:], [[0, 1]] * 2, atol=1e-6)


def test_a_pickled_run_remembers_its_flaw():
    run = pickle.loads(
        pickle.dumps(cvjax.interop.from_draws(stepped_draws(), lambda v: stepped(v)))
    )
    result, _ = said(lambda: cvjax.estimate(lambda v: v[0], **run))
    assert "score" in run and result.findings["jump"] and result.value == result.plain


@pytest.mark.parametrize("dimension, correlation", [(2, 0.4), (60, 0.6)])
def test_mean_field_draws_fail_across_coordinates(dimension, correlation):
    precision = np.eye(dimension)
    precision[0, -1] = precision[-1, 0] = correlation
    x = np.random.default_rng(0).normal(size=(2000, dimension))
    report = cvjax.diagnose(x, score=-x @ precision)
    assert (
        f"at x[0], x[{dimension - 1}] " in report.problems[0]
        and "variational" in report.problems[0]
    )


@pytest.mark.parametrize("shape, rho", [((4, 100, 30), 0.5), ((1, 60, 3), 0.0), ((2, 400, 3), 0.9)])
@pytest.mark.repeats
@pytest.mark.slow
def test_at_most_one_sound_run_in_a_hundred_fails(shape, rho):
    rng, failures = np.random.default_rng(0), 0
    for _ in range(200):
        g = stats.gamma(3).ppf(special.ndtr(autoregression(rng, shape, rho)))
        failures += bool(cvjax.diagnose(np.log(g), score=3 - g, chains=True).findings["stein"])
    assert failures <= 2


@pytest.mark.parametrize("threshold", [2.7, 5.0])
def test_a_rare_event_is_plain_with_an_error_on_every_route(threshold):
    x = np.random.default_rng(0).normal(size=(1000, 2))
    options = {"derived": {"p": lambda v: v[0] > threshold}, "method": LINEAR}
    table, [message] = said(lambda: cvjax.summary(x, score=-x, **options))
    result, [again] = said(lambda: cvjax.estimate(x[:, 0] > threshold, x, score=-x))
    assert "threshold of p," in message and "rare" in again and list(table["fallback"]) == [0, 0, 1]
    for value, stderr in table.loc["p", ["mean", "mcse_mean"]], (result.value, result.stderr):
        assert value == pytest.approx(np.mean(x[:, 0] > threshold), abs=1e-9)
        assert 1e-3 < stderr < 4e-3


def test_evidence_reports_a_wall_in_the_prior():
    temperatures = np.linspace(0, 1, 4)
    z = np.random.default_rng(0).normal(size=(4, 300))
    draws = np.abs(z) / np.sqrt(1 + temperatures)[:, None]

    def logprior(v):
        return jnp.where(v > 0, -(v**2) / 2, -jnp.inf)

    result, _ = said(
        lambda: cvjax.evidence.smc(draws, temperatures, lambda v: -(v**2) / 2, logprior)
    )
    assert result.value == result.plain and result.findings["wall"] and "wall" in str(result)
