"""Tables of draws, and runs in place of draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from scipy import special, stats

import cvjax
from cvjax.interop import Run
from tests.helpers import autoregression, normal, quick_jit, said
from tests.interop.test_interop import NUTPIE

LINEAR, QUADRATIC = cvjax.Polynomial(1), cvjax.Polynomial(2)
GAMMA = np.random.default_rng(0).gamma(3, size=(2, 500, 2))


def log_gamma(v):
    return jnp.sum(3 * v - jnp.exp(v))


@pytest.fixture(scope="module")
def run():
    return Run({"rate": GAMMA}, draws=np.log(GAMMA), score=3 - GAMMA, chains=True)


def test_a_function_sees_the_constrained_variables_of_a_run_and_not_of_its_arguments(run):
    np.testing.assert_allclose(cvjax.estimate(lambda d: d["rate"], run, method=LINEAR).value, 3)
    old = cvjax.estimate(jnp.exp, **run, method=LINEAR)
    np.testing.assert_allclose(old.value, 3)
    median = cvjax.quantile(lambda d: d["rate"][0], run, q=0.5)
    assert abs(median.value - stats.gamma(3).median()) < 4 * median.stderr < 0.02
    assert not cvjax.diagnose(run).problems
    with pytest.raises(TypeError, match="leave out `score`"):
        cvjax.estimate(jnp.exp, run, score=GAMMA)


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_a_path_is_a_run():
    chance = cvjax.probability(lambda d: d["twice"], NUTPIE, above=3.0)
    assert abs(chance.value - stats.gamma(3).sf(3)) < 4 * chance.stderr < 0.02


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_derived_rows_may_be_stored_with_labels_and_stay_beside_var_names(run):
    days = {"day": np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")}
    derived = {"half": xarray.DataArray(GAMMA / 2, days, ("chain", "draw", "day")).T}
    derived |= {"1|sum": GAMMA.sum(2), "2024": lambda d: d["rate"][0]}
    table = cvjax.summary(run, var_names="rate", derived=derived, method=LINEAR, quantiles=0.5)
    assert list(table.index[2:]) == ["half[2020-01-01]", "half[2020-01-02]", "1|sum", "2024"]
    np.testing.assert_allclose(table["mean"], [3, 3, 1.5, 1.5, 6, 3])
    plain = 0.5 / 1000**0.5 / stats.gamma(3).pdf(2.674)
    assert table.loc["2024", "plain_mcse_q50"] == pytest.approx(plain, rel=0.3)
    assert list(cvjax.summary(run, var_names="2024", derived=derived, method=LINEAR).index) == [
        "2024"
    ]
    with pytest.raises(ValueError, match=r"derived\['short'\]"):
        cvjax.summary(run, derived={"short": GAMMA[:, 1:]})
    with pytest.raises(TypeError, match="`ci_prob`.*`hdi_prob`.*`quantiles`"):
        cvjax.summary(run, ci_prob=0.9)


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_an_event_gains_as_much_as_its_probability():
    x = np.log(GAMMA)
    derived = {
        "curved": lambda v: jnp.exp(v[0]) + jnp.exp(v[1]) <= 7,
        "stored": 1.0 * (x[..., 0] > 1),
        "linear": lambda v: v[0] > v[1],
    }
    table = cvjax.summary(x, log_gamma, chains=True, derived=derived, var_names=list(derived))
    truth = np.array([stats.gamma(6).cdf(7), stats.gamma(3).sf(np.e), 0.5])
    assert np.all(abs(table["mean"] - truth) < 4 * table["mcse_mean"])
    assert np.all(abs(table["sd"] - (truth - truth**2) ** 0.5) < 4 * table["mcse_sd"])
    alone = cvjax.probability(lambda v: v[0] - v[1], x, log_gamma, above=0.0, chains=True)
    assert table.loc["linear", "mcse_mean"] < 1.5 * alone.stderr
    assert table.loc["curved", "variance_reduction"] > 1000
    assert table.loc["stored", "variance_reduction"] > 100


@pytest.mark.parametrize("kind", ["interleaved", "resampling"])
def test_draws_out_of_order_are_named_and_the_scores_are_not_blamed(kind):
    rng = np.random.default_rng(0)
    x = autoregression(rng, (40, 100, 2), 0.98).swapaxes(0, 1).reshape(-1, 2)
    x = x if kind == "interleaved" else rng.choice(rng.normal(size=(100, 2)), 4000)
    result, messages = said(lambda: cvjax.estimate(x**2, x, score=-x, method=LINEAR))
    assert result.findings["out_of_order"] and result.findings["stein"]
    assert kind in messages[0] and not any("Stein" in message for message in messages)
    others = said(lambda: cvjax.fit(x**2, x, score=-x, method=LINEAR))[1]
    assert not any("Stein" in text for text in others + cvjax.diagnose(x, score=-x).problems)


@pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")
@pytest.mark.parametrize("kind", ["interleaved", "resampling"])
def test_the_error_bar_covers_draws_that_are_out_of_order(kind):
    scores = []
    for rng in map(np.random.default_rng, range(30)):
        x = autoregression(rng, (40, 200, 2), 0.9).swapaxes(0, 1).reshape(-1, 2)
        x = x if kind == "interleaved" else rng.choice(rng.normal(size=(300, 2)), 8000)
        result = cvjax.estimate(np.tanh(x), x, score=-x, method=LINEAR)
        scores.append([result.value / result.stderr, result.plain / result.plain_stderr])
    assert np.all(np.mean(np.abs(scores) < 2, (0, 2)) >= 0.88)
    assert np.mean(np.square(scores)[:, 1]) > 0.4


@pytest.mark.filterwarnings("ignore::cvjax.PrecisionWarning")
def test_draws_in_half_precision_repeat_without_being_resampled():
    x = np.random.default_rng(0).normal(2, size=2000).astype(jax.numpy.bfloat16).astype(float)
    assert "out_of_order" not in cvjax.diagnose(x, score=2 - x).findings


@pytest.mark.parametrize("rho", [-0.9, 0.99])
def test_one_chain_is_in_order(rho):
    x = autoregression(np.random.default_rng(0), (2000, 2), rho).repeat(2, 0)[1:]
    assert "out_of_order" not in cvjax.diagnose(x, score=-x).findings


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_columns_that_the_density_ignores_are_named_and_cost_nothing():
    frame = pandas.DataFrame(np.log(GAMMA.reshape(-1, 2)), columns=["b[1]", "1|g"])
    frame[".draw"], frame["sum"] = np.arange(1000) % 7, GAMMA.sum(2).ravel()
    with pytest.warns(cvjax.SampleWarning, match=r"does not depend on \.draw, sum"):
        table = cvjax.summary(frame, lambda d: log_gamma(d["b[1]"]) + log_gamma(d["1|g"]))
    np.testing.assert_allclose(table["mean"][["b[1]", "sum"]], [special.digamma(3), 6], atol=2e-3)
    diagnosis = cvjax.diagnose(frame, lambda v: log_gamma(v[:2]))
    assert len(diagnosis.problems) == 1 and "1|g" in str(diagnosis)


@pytest.mark.parametrize(
    "method",
    [
        QUADRATIC,
        cvjax.Polynomial(2, cvjax.Ridge()),
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (None, cvjax.Polynomial(3, cvjax.Lasso()), cvjax.Kernel(), cvjax.Neural())
        ),
    ],
)
def test_scales_far_apart_work_in_float32(method, float32):
    x = normal(n=500, d=2)[1].astype(np.float32)
    run = quick_jit(lambda u: cvjax.estimate(jnp.cos(x), x * u, score=-x / u, method=method))
    result, usual = run(np.float32([1e-5, 1e5])), run(np.float32([1, 1]))
    assert np.all(abs(result.value - np.exp(-0.5)) < 4 * result.stderr)
    # In float32, the error of a nearly exact fit is mostly rounding.
    assert np.all(result.stderr < 3 * usual.stderr + 1e-4)


def test_a_fitted_control_works_in_a_jitted_stream():
    _, x, s = normal(n=500, d=2)
    stream = cvjax.stream(jnp.square, method=cvjax.fit(x**2, x, score=s, method=QUADRATIC))
    update = quick_jit(lambda y: stream.update(stream.init(y[0]), y, -y))
    np.testing.assert_allclose(stream.result(update(jax.device_put(x[::-1]))).value, 1)
