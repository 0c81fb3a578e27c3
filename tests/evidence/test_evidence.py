import json

import jax
import numpy as np
import pytest
from scipy import special, stats

import cvjax
from cvjax import evidence
from cvjax.evidence._quadrature import rule, rule_error
from examples.tempering import temper
from tests import REFERENCE
from tests.helpers import assert_calibrated, compilations, quick_jit, unchecked

DATA = np.array([1.0, -2.0])
TRUTH = stats.norm(0, 1.25**0.5).logpdf(DATA).sum()
TEMPERATURES = np.linspace(0, 1, 12) ** 3


def loglikelihood(x):
    return jax.scipy.stats.norm.logpdf(DATA, x, 0.5).sum()


def logprior(x):
    return -x @ x / 2


@unchecked
@pytest.mark.slow
def test_van_der_pol_matches_zvcv():
    data = json.loads((REFERENCE / "van_der_pol.json").read_text())
    expanded = data["expected"]["expanded"]
    schedule = evidence.expand_temperatures(data["temperatures"], data["loglike"], 0.99)
    np.testing.assert_allclose(schedule.temperatures, expanded["temperatures"], atol=1e-6)
    assert schedule.population.tolist() == expanded["population"]
    arguments = data["draws"], data["temperatures"], data["loglike"]
    cases = [(None, case) for case in data["expected"]["given_temperatures"]]
    for finer, case in [*cases, (schedule, expanded["results"][0])]:
        options = {
            "loglikelihood_score": data["loglike_gradient"],
            "logprior_score": data["logprior_gradient"],
            "method": cvjax.Polynomial(case["order"]),
            "split": cvjax.Combined(),
            "schedule": finer,
        }
        found = [evidence.thermodynamic(*arguments, order=q, **options).value for q in (1, 2)]
        found.append(evidence.smc(*arguments, **options).value)
        expected = [case[name] for name in ("thermodynamic_first", "thermodynamic_second", "smc")]
        np.testing.assert_allclose(found, expected, rtol=1e-6 if finer else 1e-8)


@unchecked
@pytest.mark.slow
def test_conjugate_model_on_blackjax_smc_is_covered():
    @jax.jit
    def sample(seed):
        first, second = jax.random.split(jax.random.key(seed))
        prior = jax.random.normal(first, (300, 2))
        return temper(second, logprior, loglikelihood, prior, TEMPERATURES, 0.13)

    arguments = TEMPERATURES, loglikelihood, logprior
    options = {"method": cvjax.Polynomial(2)}
    results = [evidence.smc(sample(0), *arguments, **options)]
    with compilations() as seen:
        results += [evidence.smc(sample(seed), *arguments, **options) for seed in range(1, 30)]
    assert not seen
    assert_calibrated(results, TRUTH, 0.85)
    errors = np.mean([((r.value - TRUTH) ** 2, (r.plain - TRUTH) ** 2) for r in results], 0)
    assert errors[0] < errors[1] / 5
    run = quick_jit(lambda x: evidence.thermodynamic(x, *arguments, **options))
    result = run(sample(0))
    precision = 1 + 4 * TEMPERATURES
    curve = -np.log(np.pi / 2) - 4 / precision - 2 * (DATA @ DATA) / precision**2
    np.testing.assert_allclose(result.terms, curve, atol=1e-8)
    assert abs(result.value - TRUTH) < 0.02
    np.testing.assert_allclose(cvjax.plot.thermodynamic(result).lines[1].get_xydata()[:, 1], curve)
    assert "log evidence" in str(result)


def test_bad_input_names_its_cause():
    x = np.random.default_rng(0).normal(size=(3, 50, 2))
    for arguments, message in [
        ((x, [0, 0.6, 0.5], loglikelihood, logprior), "rise"),
        ((x, [0.1, 0.5, 1], loglikelihood, logprior), "rise"),
        ((x, [0, 1], loglikelihood, logprior), "2 `temperatures`"),
        ((x, [0, 0.5, 1], loglikelihood), "`logprior_score`"),
        ((x, [0, 0.5, 1], x[..., 0], logprior), "`loglikelihood_score`"),
    ]:
        with pytest.raises(ValueError, match=message):
            evidence.smc(*arguments)
    with pytest.raises(ValueError, match="`cess`"):
        evidence.expand_temperatures([0, 0.5, 1], x[..., 0], 1.0)


@pytest.mark.parametrize("estimator", [evidence.thermodynamic, evidence.smc])
def test_a_large_log_likelihood_keeps_its_digits_or_widens_the_error(estimator, float32):
    temperatures = np.linspace(0, 1, 10) ** 2
    x = np.random.default_rng(0).normal(size=(10, 300)) / np.sqrt(1 + temperatures)[:, None]
    values, truth = -1e6 - x**2 / 2, -1e6 - np.log(2) / 2
    options = {"loglikelihood_score": -x, "logprior_score": -x, "method": cvjax.Polynomial(2)}
    wide, narrow = (estimator(x, temperatures, v, **options) for v in (values, values.astype("f")))
    small = estimator(x, temperatures, values + 1e6, **options)
    assert abs(float(wide.value) + 1e6 - float(small.value)) < 1e-5 and wide.stderr < 1e-3
    assert abs(float(narrow.value) - truth) < narrow.stderr < 0.2


@pytest.mark.parametrize("order", [1, 2])
def test_the_error_of_a_coarse_rule_is_in_the_error_bar(order):
    temperatures = np.array([0, 0.1, 0.4, 1])
    x = np.random.default_rng(0).normal(size=(4, 400)) / np.sqrt(1 + 60 * temperatures)[:, None]
    options = {"loglikelihood_score": -60 * x, "logprior_score": -x, "method": cvjax.Polynomial(4)}
    result = evidence.thermodynamic(x, temperatures, -30 * x**2, order=order, **options)
    miss = abs(result.value + np.log(61) / 2)
    assert miss > 0.3 and 0.5 < miss / result.stderr < 2 and "CrossFit" in result.method


def test_a_change_of_phase_between_two_temperatures_is_in_the_error():
    """The evidence at t is 1 + exp(400 (t - 0.3)), so the curve is flat at every temperature."""
    temperatures = np.linspace(0, 1, 5)
    share = special.expit(400 * (temperatures - 0.3))
    means, variances = 400 * share, 400**2 * share * (1 - share)
    miss = abs((rule(temperatures, 2) * np.c_[means, variances]).sum() - 400 * 0.7)
    assert 1 < miss / rule_error(temperatures, 2, means, 0 * means, variances) < 2


@unchecked
@pytest.mark.slow
def test_the_biases_of_many_fits_do_not_add_up():
    temperatures = np.linspace(0, 1, 400) ** 2
    shapes, rates = (start + 4 * temperatures[:, None, None] for start in (1.5, 1))
    y = np.random.default_rng(0).gamma(shapes, 1 / rates, (400, 128, 8))
    options = {"loglikelihood_score": 4 - 4 * y, "logprior_score": 1.5 - y}
    values = 4 * (np.log(y) - y).sum(2)
    result = evidence.smc(np.log(y), temperatures, values, method=cvjax.Polynomial(2), **options)
    truth = 8 * (special.gammaln(5.5) - 5.5 * np.log(5) - special.gammaln(1.5))
    assert abs(result.value - truth) < 2 * result.stderr


@pytest.mark.parametrize("size", [1.0, 1e6, 1e30])
def test_the_first_temperature_keeps_the_share_that_was_asked_for(size):
    """For two particles whose log-likelihoods differ by 2 a, the share is 1 / (1 + tanh(a t)^2)."""
    values = np.array([[0, -2 * size], [0, 0]])
    step = evidence.expand_temperatures([0, 1], values, 0.9).temperatures[1]
    np.testing.assert_allclose(step * size, np.arctanh(1 / 3), rtol=1e-9)


@pytest.mark.parametrize(
    "estimator", [evidence.smc, pytest.param(evidence.thermodynamic, marks=pytest.mark.slow)]
)
def test_traced_temperatures_and_repeats_of_the_last_change_nothing(estimator):
    def run(x, temperatures):
        return estimator(x, temperatures, loglikelihood, logprior, method=cvjax.Polynomial(2))

    precision = 1 + 4 * TEMPERATURES[:, None, None]
    x = np.random.default_rng(0).normal(size=(12, 200, 2)) / precision**0.5
    x += DATA * (1 - 1 / precision)
    padded, temperatures = np.r_[x, np.nan * x[:3]], np.r_[TEMPERATURES, 1, 1, 1]
    expected, compiled = run(x, TEMPERATURES), quick_jit(run)
    assert abs(expected.value - TRUTH) < 3 * expected.stderr
    for found in run(padded, temperatures), compiled(padded, temperatures):
        for name in "value", "stderr", "plain", "dof":
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-3)
        assert not any(found.findings.values())
    # A loop that ran out of steps has not reached the posterior.
    for bad in 0.9 * temperatures, np.r_[0, 0.5, TEMPERATURES[2:], 1, 1, 1]:
        assert np.isnan(compiled(padded, bad).value)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_repeats_of_the_last_temperature_leave_the_derivative_alone(traced):
    precision = 1 + 4 * TEMPERATURES[:, None, None]
    x = np.random.default_rng(0).normal(size=(12, 1000, 2)) / precision**0.5
    x += DATA * (1 - 1 / precision)
    padded, temperatures = np.r_[x, np.nan * x[:3]], np.r_[TEMPERATURES, 1, 1, 1]

    def value(scale, given):
        arguments = given if traced else temperatures, loglikelihood, lambda x: logprior(x / scale)
        return evidence.smc(padded, *arguments, method=cvjax.Polynomial(2)).value

    truth = (DATA**2 / 1.25**2 - 1 / 1.25).sum()
    assert abs(quick_jit(jax.grad(value))(1.0, temperatures) - truth) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [evidence.smc, evidence.thermodynamic])
@pytest.mark.parametrize("order", [0, 2])
def test_the_evidence_has_the_derivative_in_the_priors_scale(estimator, order):
    precision = 1 + 4 * TEMPERATURES[:, None, None]
    x = np.random.default_rng(0).normal(size=(12, 4000, 2)) / precision**0.5
    x += DATA * (1 - 1 / precision)

    def value(scale):
        arguments = x, TEMPERATURES, loglikelihood, lambda x: logprior(x / scale)
        return estimator(*arguments, method=cvjax.Polynomial(order)).value

    truth = (DATA**2 / 1.25**2 - 1 / 1.25).sum()
    assert abs(quick_jit(jax.grad(value))(1.0) - truth) < (0.05 if order else 0.4)
