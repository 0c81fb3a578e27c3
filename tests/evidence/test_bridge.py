import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal, special, stats

import cvjax
from cvjax.evidence import bridge, log_bayes_factor
from cvjax.evidence._proposal import Warp, find_hubs
from tests.helpers import assert_calibrated, unchecked
from tests.interop.test_numpyro import saved
from tests.interop.test_stan import STAN

SHAPES = np.array([2.0, 3, 5, 8])


def log_gamma(x):
    return jnp.sum(SHAPES * x - jnp.exp(x))


def gamma_run(seed, shape=(2, 150)):
    return np.log(np.random.default_rng(seed).gamma(SHAPES, size=(*shape, 4)))


def funnel(x):
    """Twelve effects whose mean and scale follow the first coordinate. Its integral is 1."""
    law = jax.scipy.stats.norm.logpdf
    return law(x[0], 0, 0.4) + law(x[1:], 2 * x[0], jnp.exp(x[0])).sum()


def funnel_run(n=1000):
    z = np.random.default_rng(0).normal(size=(n, 13))
    return np.c_[0.4 * z[:, 0], 0.8 * z[:, :1] + np.exp(0.4 * z[:, :1]) * z[:, 1:]]


@unchecked
@pytest.mark.slow
def test_the_error_bar_holds_the_closed_form():
    runs = (bridge(gamma_run(i), log_gamma, chains=True, key=jax.random.key(i)) for i in range(24))
    assert_calibrated(list(runs), special.gammaln(SHAPES).sum(), least=0.87)


@unchecked
@pytest.mark.slow
def test_sticky_chains_give_no_bias():
    def sticky(seed, rho=0.9):
        noise = np.random.default_rng(seed).normal(size=(4, 600, 2))
        z = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=1)[:, 100:]
        x = stats.loggamma.ppf(stats.norm.cdf(z), 1.5)
        return bridge(x, density, chains=True, key=jax.random.key(seed))

    def density(x):
        return jnp.sum(1.5 * x - jnp.exp(x))

    results = list(map(sticky, range(16)))
    errors = np.array([(x.value, x.plain) for x in results]) - 2 * special.gammaln(1.5)
    z = errors[:, 0] / np.array([x.stderr for x in results])
    assert abs(z.mean()) < 0.75 and 0.5 < z.std() < 1.5
    assert np.mean(errors[:, 0] ** 2) < np.mean(errors[:, 1] ** 2) / 2


def test_chains_of_unequal_length_give_the_closed_form():
    chains = [gamma_run(seed, (length,)) for seed, length in enumerate([500, 20, 20, 60])]
    result = bridge(chains, log_gamma, chains=True)
    assert abs(result.value - special.gammaln(SHAPES).sum()) < 4 * result.stderr < 0.05


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_a_warp_is_invertible_has_its_jacobian_and_follows_a_hub():
    x = funnel_run()
    logs, s = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(funnel)))(x))
    assert find_hubs(x, s, 1) == [0]
    spreads = []
    for hubs in [], [0], [0, 3, 5]:
        z, jacobian = (warp := Warp(x, s, hubs)).forward(x)
        np.testing.assert_allclose(np.c_[warp.inverse(z)], np.c_[x, jacobian], atol=1e-9)
        slopes = (warp.forward(x[0] + 1e-6 * np.eye(13))[0] - z[0]) / 1e-6
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(jacobian[0], abs=1e-3)
        spreads.append(np.std(logs - jacobian - stats.norm.logpdf(z).sum(1)))
    assert max(spreads[1:]) < spreads[0] / 3
    result = bridge(x, funnel)
    assert abs(result.value) < 4 * result.stderr < 0.02


def votes(concentration, counts):
    share = numpyro.sample("share", dist.Dirichlet(np.full(3, concentration)))
    numpyro.sample("counts", dist.Multinomial(counts.sum(), share), obs=counts)


def test_a_bayes_factor_between_runs_with_constrained_parameters():
    counts, results, truths = np.array([3, 9, 20]), [], []
    for concentration in 1.0, 10.0:
        posterior = {"share": np.random.default_rng(0).dirichlet(concentration + counts, (2, 300))}
        trace = saved(posterior, observed_data={"counts": ("party", counts)})
        results.append(bridge(trace, lambda c=concentration: votes(c, counts)))
        truths.append(stats.dirichlet_multinomial.logpmf(counts, [concentration] * 3, 32))
        assert abs(results[-1].value - truths[-1]) < 4 * results[-1].stderr < 0.01
    factor = log_bayes_factor(*results)
    assert factor.stderr == pytest.approx(np.hypot(*(x.stderr for x in results)))
    assert abs(factor.value - (truths[0] - truths[1])) < 4 * factor.stderr
    assert "log Bayes factor" in str(factor)


@unchecked
def test_a_proposal_that_barely_overlaps_warns_and_widens_the_error():
    x = np.log(np.random.default_rng(0).gamma(0.3, size=(200, 150)))
    with pytest.warns(cvjax.SampleWarning, match="barely overlap"):
        result = bridge(x, lambda x: jnp.sum(0.3 * x - jnp.exp(x)))
    assert result.findings["overlap"]
    assert abs(result.value - 150 * special.gammaln(0.3)) < 2 * result.stderr


def test_what_has_no_evidence_is_refused():
    def flat():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(x), obs=0.0)

    posterior = {"x": np.random.default_rng(0).normal(size=(2, 100))}
    trace = saved(posterior, observed_data={"y": ("case", [0.0])})
    with pytest.raises(ValueError, match="prior of x .* improper.*`normalised=True`"):
        bridge(trace, flat)
    assert abs(bridge(trace, flat, normalised=True).value) < 1e-6
    with pytest.raises(ValueError, match="drops constants from `lp__`.*declared bound"):
        bridge(STAN / "plain")
    with pytest.raises(TypeError, match="needs `logdensity`"):
        bridge(STAN / "plain", normalised=True)
    with pytest.raises(ValueError, match="`draws` has 30 draws"):
        bridge(gamma_run(0, (30,)), log_gamma)
    with pytest.raises(TypeError, match="`second`"):
        log_bayes_factor(bridge(trace, flat, normalised=True), 3.0)
