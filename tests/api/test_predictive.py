"""Predictive quantiles, against conjugate models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cvjax
from cvjax._api.predictive import _root
from cvjax.interop._pymc_outcome import site_outcome
from tests.helpers import said
from tests.interop.test_numpyro import sample

LEVELS = np.array([0.05, 0.5, 0.95])
X = np.array([-1.0, 0.5, 1, 2, 0])
Y = np.array([-0.7, 0.9, 0.4, 2.5, 0.1])
NEW = np.array([0.5, 3.0])
PRECISION = 1 + X @ X
# With a standard normal slope and unit noise.
TRUTH = stats.norm(NEW * (X @ Y) / PRECISION, (1 + NEW**2 / PRECISION) ** 0.5).ppf(LEVELS[:, None])


def rates(sign=1, **options):
    x = np.log(np.random.default_rng(0).gamma(4, size=2000))
    return cvjax.Posterior(x, score=sign * (4 - np.exp(x)), **options)


def waiting(y, x):
    return -jnp.expm1(-jnp.exp(x) * jnp.maximum(y, 0))


def assert_right(found, truth, most):
    assert (abs(found.value - truth) <= 4 * found.stderr + 1e-6).all(), (found, truth)
    assert (abs(found.plain - truth) <= 4 * found.plain_stderr).all()
    assert found.stderr.max() < most


@given(st.floats(-1e25, 1e25, width=64).filter(lambda x: x == 0 or abs(x) > 1e-30))
def test_the_search_lands_on_a_step_of_any_size(step):
    assert _root(lambda y: 1.0 * (y >= step), np.full((1, 1), 0.5), np.float64) == step


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_waiting_time_follows_the_lomax_law(unit, float32):
    found = rates().predictive_quantile(lambda y, x: waiting(y / unit, x), LEVELS)
    errors = abs(found.value / unit - stats.lomax(4).ppf(LEVELS))
    assert (errors < 4 * found.stderr / unit).all() and (found.variance_reduction > 100).all()


def test_a_count_follows_the_negative_binomial_law():
    def cdf(y, x):
        count = jnp.floor(y) + 1
        return jnp.where(
            y < 0, 0, jax.scipy.special.gammaincc(count, jnp.exp(x) * np.array([1, 30]))
        )

    found = rates().predictive_quantile(cdf, [0.01, 0.3, 0.9])
    truth = stats.nbinom(4, [1 / 2, 1 / 31]).ppf([[0.01], [0.3], [0.9]])
    assert (found.value[:, 0] == truth[:, 0]).all() and (found.value % 1 == 0).all()
    assert (abs(found.value - truth) <= 4 * found.stderr).all() and found.stderr.max() <= 1


def test_wrong_scores_give_the_plain_quantiles_and_one_warning():
    found, words = said(lambda: rates(-1).predictive_quantile(waiting, LEVELS))
    assert (found.value == found.plain).all() and len(words) == 1 and "wrong sign" in words[0]


@pytest.mark.parametrize(
    "cdf, message",
    [
        (lambda y, x: jnp.log(waiting(y, x)), "not its log"),
        (lambda y, x: waiting(y, x) / 2, "does not reach"),
        (lambda y, x: jnp.exp(-((y - 1) ** 2)) + 0 * x, "or the density"),
        (lambda y, x: waiting(y, x) + jnp.sqrt(x), "NaN"),
        (lambda y, x: stats.norm.cdf(y, x), "cannot trace `cdf`"),
        (lambda y, x: {"a": waiting(y, x)}, "one array"),
        ("y", "only for a NumPyro, PyMC or bambi run"),
        (3, "must be a function"),
    ],
)
def test_what_is_no_distribution_function_is_refused(cdf, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rates(method=cvjax.Polynomial(1)).predictive_quantile(cdf, 0.9)


def regression(x, y=None, groups=1):
    with numpyro.plate("group", groups):
        slope = numpyro.sample("slope", dist.Normal())
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(slope[0] * x), obs=y)


def test_a_numpyro_site_with_new_data(float32):
    posterior = cvjax.Posterior(sample(regression, X, y=Y))
    assert_right(posterior.predictive_quantile("y", LEVELS, x=NEW), TRUTH, 1e-3)
    with pytest.raises(ValueError, match="observed sites are"):
        posterior.predictive_quantile("slope", 0.5)
    with pytest.raises(ValueError, match="no draws in that shape"):
        posterior.predictive_quantile("y", 0.5, groups=2)


@pytest.mark.slow
def test_a_numpyro_count_and_a_law_with_no_distribution_function():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
        numpyro.sample("y", dist.Poisson(rate).expand([2]).to_event(1), obs=np.array([4, 6]))
        parts, even = [dist.Normal(), dist.Exponential()], dist.Categorical(jnp.ones(2) / 2)
        mixed = dist.MixtureGeneral(even, parts, support=dist.constraints.real)
        numpyro.sample("m", mixed, obs=0.5)
        numpyro.sample("z", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)), obs=np.ones(2))

    posterior = cvjax.Posterior(sample(model))
    truth = stats.nbinom(13, 3 / 4).ppf(LEVELS)
    assert (posterior.predictive_quantile("y", LEVELS).value == truth[:, None]).all()
    assert posterior.predictive_quantile("m", 0.1).value == pytest.approx(stats.norm.ppf(0.2))
    with pytest.raises(ValueError, match="no distribution function"):
        posterior.predictive_quantile("z", 0.5)


SAMPLING = {"random_seed": 0, "cores": 1, "chains": 2, "progressbar": False}


@pytest.mark.slow
def test_pymc_variables_with_new_data_leave_the_model_as_it_was():
    import pymc as pm

    with pm.Model() as model:
        x, rate = pm.Data("x", X), pm.Gamma("rate", 3, 1)
        pm.Normal("y", pm.Normal("slope") * x, observed=Y)
        pm.Gamma("wait", 2, rate, observed=[0.5])
        pm.Poisson("count", pm.Gamma("mean", 3, 1), observed=[4, 6])
        pm.Categorical("kind", [0.2, 0.8], observed=[0, 1, 1])
        pm.Truncated("part", pm.Logistic.dist(), -1, 1, observed=0.3)
        pm.Censored("cut", pm.Normal.dist(), -1, 1, observed=0.3)
        posterior = cvjax.Posterior(pm.sample(500, **SAMPLING), model)
    assert_right(posterior.predictive_quantile("y", LEVELS, x=NEW), TRUTH, 2e-3)
    assert (x.get_value() == X).all()
    waits = stats.betaprime(2, 5, scale=1.5).ppf(LEVELS[:, None])
    assert_right(posterior.predictive_quantile("wait", LEVELS), waits, 0.01)
    counts = stats.nbinom(13, 3 / 4).ppf(LEVELS[:, None])
    assert (posterior.predictive_quantile("count", LEVELS).value == counts).all()
    with pytest.raises(ValueError, match=r"not a `pymc\.Data`"):
        posterior.predictive_quantile("y", 0.5, z=NEW)
    for name in "cut", "kind", "part":
        with pytest.raises(ValueError, match="cannot take a distribution function"):
            posterior.predictive_quantile(name, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, parameters, law",
    [
        ("StudentT", lambda m: {"nu": 4, "mu": m, "sigma": 2}, lambda m: stats.t(4, m, 2)),
        ("Weibull", lambda m: {"alpha": 2, "beta": m}, lambda m: stats.weibull_min(2, scale=m)),
        ("Exponential", lambda m: {"lam": m}, lambda m: stats.expon(scale=1 / m)),
        ("Binomial", lambda m: {"n": 7, "p": m / 20}, lambda m: stats.binom(7, m / 20)),
    ],
)
def test_pymcs_laws_at_new_data_are_scipys(name, parameters, law):
    import pymc as pm

    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("a")) * pm.Data("x", [1.0, 2, 3])
        getattr(pm, name)("y", **parameters(mean), observed=[1, 2, 3])
    a, y = np.array([[0.1, 0.4, -0.2]]), np.array([[0.3, 0.7], [1.5, 3.2], [-1, 50]])
    found = site_outcome(model, {"a": a}, None, "y", {"x": NEW}).at(y)[0]
    np.testing.assert_allclose(found, law(np.exp(a[0])[:, None, None] * NEW).cdf(y), atol=1e-7)


@pytest.mark.slow
def test_bambi_with_a_new_frame_averages_its_own_laws():
    import bambi

    model = bambi.Model("y ~ x", pandas.DataFrame({"x": np.r_[X, X], "y": np.r_[Y, Y + 0.3]}))
    trace, new = model.fit(500, **SAMPLING), pandas.DataFrame({"x": NEW})
    found = cvjax.Posterior(trace, model).predictive_quantile("y", LEVELS, data=new)
    a, b, sd = (trace.posterior[x].values.reshape(-1, 1, 1) for x in ("Intercept", "x", "sigma"))
    reached = stats.norm.cdf(found.plain, a + b * NEW, sd).mean(0)
    np.testing.assert_allclose(reached, np.tile(LEVELS[:, None], 2), atol=1e-6)
    assert (found.variance_reduction > 10).all() and "mu" not in trace.posterior
