import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import CircularReparam

import cvjax
from tests.interop.test_interop import QUADRATIC, assert_near


def sample(model, *arguments, kernel=None, **options):
    mcmc = MCMC(NUTS(model, **kernel or {}), num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), *arguments, **options)
    return mcmc


def test_large_counts_an_argument_named_like_ours_and_a_pickle(float32):
    def model(key):
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1e-4))
        numpyro.sample("counts", dist.Poisson(rate), obs=key)

    counts = np.random.default_rng(0).poisson(30_000, 30)
    mcmc = sample(model, key=counts, extra_fields=("num_steps",))
    table = cvjax.summary(mcmc, key=counts, extra_fields=("num_steps",), method=QUADRATIC)
    assert abs(table.loc["rate", "mean"] - (1 + counts.sum()) / 30.0001) < 0.5
    run = pickle.loads(pickle.dumps(cvjax.interop.from_numpyro(mcmc)))
    np.testing.assert_allclose(cvjax.summary(run, method=QUADRATIC)["mean"], table["mean"], 1e-6)
    with pytest.raises(ValueError, match="model arguments"):
        cvjax.interop.from_numpyro(mcmc, key=counts + 30)


@pytest.mark.slow
def test_a_model_that_needs_forward_mode():
    def model():
        x = numpyro.sample("x", dist.Normal())
        _, square = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))
        numpyro.factor("loop", -square / 2)

    mcmc = sample(model, kernel={"forward_mode_differentiation": True})
    assert_near(cvjax.summary(mcmc, method=QUADRATIC), 0, 0.5**0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")
def test_divergences_reach_estimate():
    def funnel():
        numpyro.sample("x", dist.Normal(0, jnp.exp(numpyro.sample("v", dist.Normal(0, 4)))))

    run = cvjax.interop.from_numpyro(sample(funnel))
    with pytest.warns(cvjax.SampleWarning, match="diverged"):
        cvjax.estimate(run.posterior["v"], **run, method=QUADRATIC)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")
def test_draws_that_rounded_onto_a_boundary_warn_and_stay_right(float32):
    mcmc = sample(lambda: numpyro.sample("p", dist.Beta(2, 0.15)))
    with pytest.warns(cvjax.PrecisionWarning, match="boundary"):
        assert_near(cvjax.summary(mcmc), 2 / 2.15, 0.14354)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")
def test_an_angle_warns():
    @numpyro.handlers.reparam(config={"turn": CircularReparam()})
    def model():
        numpyro.sample("turn", dist.VonMises(3.0, 4.0))

    with pytest.warns(cvjax.SampleWarning, match="turn is an angle"):
        cvjax.summary(sample(model))
