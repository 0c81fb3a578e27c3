import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import cvjax
from tests.helpers import quick_jit, said, unchecked
from tests.interop.test_numpyro import saved

PARAMETERS = {"shape": 4.0, "rate": 2.0}
QUADRATIC = cvjax.Polynomial(2)


def logdensity(x, parameters):
    return jnp.sum(parameters["shape"] * x - parameters["rate"] * jnp.exp(x))


def draws(seed, n=1000):
    return np.log(np.random.default_rng(seed).gamma(4, 0.5, (n, 2)))


def root(x):
    return jnp.exp(x[0] / 2)


@unchecked
def test_a_hundred_times_less_error_than_the_plain_covariance_and_honest_intervals():
    mean = special.poch(4, 0.5) / 2**0.5
    truth = {"shape": mean * (special.digamma(4.5) - special.digamma(4)), "rate": -mean / 4}
    results = [cvjax.sensitivity(root, draws(seed), logdensity, PARAMETERS) for seed in range(8)]
    for name, value in truth.items():
        ours, plain, errors = np.array(
            [(r.value[name], r.plain[name], r.stderr[name]) for r in results]
        ).T
        assert np.mean((plain - value) ** 2) > 100 * np.mean((ours - value) ** 2)
        assert np.all(abs(ours - value) < 3 * errors)
    x = draws(0)
    assert results[0].plain["shape"] == pytest.approx(
        np.cov(np.exp(x[:, 0] / 2), x.sum(1), ddof=0)[0, 1]
    )


def test_each_parameter_holds_the_output_with_its_own_axes_last_also_under_jit():
    x, mixing = np.random.default_rng(0).normal(size=(300, 2)), np.arange(6.0).reshape(3, 2)

    def run(x, log_weights):
        return cvjax.sensitivity(
            lambda x: {"a": mixing @ x, "b": x @ x},
            x,
            lambda x, t: -jnp.sum((x - t["mean"]) ** 2) / 2 / t["variance"],
            {"mean": np.zeros(2), "variance": 1},
            method=cvjax.Polynomial(4),
            log_weights=log_weights,
        ).value

    x[7], log_weights = np.nan, np.where(np.arange(300) == 7, -np.inf, 0)
    for value in run(x, log_weights), quick_jit(run)(x, log_weights):
        expected = {"mean": {"a": mixing, "b": np.zeros(2)}, "variance": {"a": np.zeros(3), "b": 2}}
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), value, expected)


@pytest.mark.parametrize("edge", [2.8, 4.0])
def test_the_derivative_of_a_rare_event_is_named_and_covered(edge):
    x = np.random.default_rng(1).normal(size=(800, 1))
    result, messages = said(
        lambda: cvjax.sensitivity(
            lambda x: {"far": x[0] > edge, "common": x[0] > 0},
            x,
            lambda x, mean: -jnp.sum((x - mean) ** 2) / 2,
            0.0,
            method=QUADRATIC,
        )
    )
    [message] = messages
    assert "rare" in message and "far" in message and "common" not in message
    assert abs(result.value["far"] - stats.norm.pdf(edge)) < 2 * result.stderr["far"] < 0.05


@pytest.mark.slow
@unchecked
def test_auto_by_name_falls_back_as_the_default_does():
    x = draws(0, 300) + 0.5
    result = cvjax.sensitivity(root, x, logdensity, PARAMETERS, method=cvjax.Auto())
    assert result.findings["stein"]
    plain = np.cov(np.exp(x[:, 0] / 2), x.sum(1), ddof=0)[0, 1]
    assert result.value["shape"] == pytest.approx(plain)


def test_bad_input_names_its_argument():
    with pytest.raises(ValueError, match="`parameters` holds NaN"):
        cvjax.sensitivity(root, draws(0), logdensity, PARAMETERS | {"rate": np.nan})
    with pytest.raises(TypeError, match="`logdensity` must be a function"):
        cvjax.sensitivity(root, draws(0), draws(0), PARAMETERS)
    with pytest.raises(ValueError, match="`sensitivity` needs a NumPyro or PyMC run"):
        cvjax.summary(draws(0), score=draws(0), sensitivity=True)


def counts():
    """With powers a on the prior and b on the likelihood, rate is Gamma(1 + 2a + 9b, 2a + b)."""
    rate = numpyro.sample("rate", dist.Gamma(3.0, 2.0))
    numpyro.sample("other", dist.Normal(rate, 1))
    numpyro.sample("count", dist.Poisson(rate), obs=9)


@unchecked
def test_the_shifts_of_a_summary_leave_out_the_jacobian_and_the_sites_not_chosen():
    rng = np.random.default_rng(0)
    rate = rng.gamma(12, 1 / 3, (2, 400))
    posterior = {"rate": rate, "other": rng.normal(rate)}
    run = cvjax.interop.from_numpyro(
        saved(posterior, observed_data={"count": ("case", [9])}), counts
    )
    row = cvjax.summary(run, sensitivity="rate").loc["rate"]
    truth = np.array([2 / 3 - 12 * 2 / 9, 9 / 3 - 12 / 9]) / (12**0.5 / 3)
    errors = row[["mcse_prior_shift", "mcse_likelihood_shift"]].to_numpy()
    assert np.all(abs(row[["prior_shift", "likelihood_shift"]] - truth) < 4 * errors + 1e-9)
    assert errors.max() < 0.01
    with pytest.raises(ValueError, match="`sensitivity` has 'absent'"):
        cvjax.summary(run, sensitivity=["absent"])
