"""What counts as the prior of a NumPyro model, and whether that has its constant."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import reparam
from scipy import stats

import cvjax
from cvjax.interop._numpyro_constants import unnormalised
from cvjax.interop._numpyro_terms import log_terms, sample_sites, sites_at
from tests.interop.test_interop import QUADRATIC
from tests.interop.test_numpyro import saved

pytestmark = pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")


def made_up(model):
    """The trace at one point, and a few more points, which need not follow the posterior."""
    rng = np.random.default_rng(0)

    def inside(site):
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            return rng.integers(2, size=site["fn"].shape())
        onto = transforms.biject_to(site["fn"].support)
        return onto(jnp.asarray(rng.normal(size=onto.inverse_shape(site["fn"].shape()))))

    traces = [sites_at(handlers.substitute(model, substitute_fn=inside), {}) for _ in range(3)]
    names = sample_sites(traces[0], False)
    return traces[0], {n: np.stack([x[n]["value"] for x in traces])[None] for n in names}


def doubt(model):
    return unnormalised(model, *made_up(model), [])


class Cone(dist.Normal):
    def log_prob(self, value):
        return -abs(value)


class Upper(dist.Normal):
    support = constraints.positive


def changed(*steps, base=dist.Normal):
    return dist.TransformedDistribution(base(0.0, 1.0), list(steps))


def either(*laws, **options):
    return dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), laws, **options)


def flat():
    return dist.ImproperUniform(constraints.real, (), ())


@pytest.mark.parametrize(
    "law, cause",
    [
        (lambda: flat().expand([2]).to_event(1), "improper"),
        (lambda: either(dist.Normal(), flat(), support=constraints.real), "improper"),
        (lambda: dist.Normal().expand([2]).mask(np.array([True, False])), "masked"),
        (lambda: changed(transforms.PowerTransform(2.0)), "one to one"),
        (lambda: changed(transforms.AbsTransform()), "one to one"),
        (lambda: either(dist.Uniform(0, 1), dist.Uniform(0, 2)), "truncates"),
        (lambda: Cone(), "cannot check"),
        (lambda: Upper(), "support of your own"),
        (lambda: dist.Delta(0.0), "point mass"),
    ],
)
def test_a_prior_without_its_constant_is_named(law, cause):
    assert cause in doubt(lambda: sample("x", law()))


def test_factors_and_powers_are_named():
    def soft():
        sample("tie", dist.Normal(0, 0.1), obs=2 * sample("x", dist.Normal()))

    def tilted():
        with handlers.mask(mask=True):
            numpyro.factor("tilt", sample("x", dist.Normal()))

    assert "tie is a factor" in doubt(soft) and "tilt is a factor" in doubt(tilted)
    assert "power" in doubt(handlers.scale(lambda: sample("x", dist.Normal()), 2.0))


def test_ordinary_priors_and_masked_data_are_not_doubted():
    def model():
        laws = [
            dist.HalfNormal(1.0),
            dist.InverseGamma(2.0, 1.0),
            dist.TruncatedNormal(low=1.0),
            dist.FoldedDistribution(dist.Normal(1.0)),
            dist.Normal().mask(np.array(True)),
            changed(transforms.PowerTransform(2.0), base=dist.LogNormal),
            dist.TransformedDistribution(dist.Normal().expand([2]), transforms.OrderedTransform()),
            either(dist.Normal(), dist.HalfNormal(1.0), support=constraints.real),
            dist.GaussianRandomWalk(1.0, 2),
            dist.LKJCholesky(2, 3.0),
            dist.Dirichlet(np.ones(2)),
        ]
        first, *_ = (sample(f"x{i}", law) for i, law in enumerate(laws))
        y = jnp.array([1.0, np.nan])
        sample("y", dist.Normal(first).mask(~jnp.isnan(y)), obs=jnp.nan_to_num(y))

    assert doubt(model) is None


def test_the_bridge_refuses_a_factor_until_told_that_it_is_normalised():
    def model():
        numpyro.factor("datum", dist.Normal(sample("x", dist.Normal())).log_prob(1.0))

    trace = saved({"x": np.random.default_rng(0).normal(0.5, 0.5**0.5, (2, 100))})
    run = cvjax.interop.from_numpyro(trace, model)
    with pytest.raises(ValueError, match="datum is a factor"):
        cvjax.evidence.bridge(run)
    with pytest.raises(ValueError, match="datum is a factor"):
        cvjax.evidence.bridge(**run)
    found = cvjax.evidence.bridge(run, normalised=True).value
    assert found == pytest.approx(stats.norm(0, 2**0.5).logpdf(1), abs=0.01)


Y, X = np.array([0.4, -1.0, 2.0]), np.random.default_rng(1).normal(size=(3, 3))


def standard(name, *shape):
    return sample(name, dist.Normal().expand(shape or [3]))


def positive(name):
    return sample(name, dist.HalfNormal(1.0))


def centred():
    return sample("theta", dist.Normal(sample("mu", dist.Normal()), positive("tau")).expand([3]))


def imputed_predictor():
    missing = sample("missing", dist.Normal(2.0, 3.0))
    return jnp.asarray(X).at[0, 0].set(missing) @ standard("beta")


def process():
    kernel = positive("size") ** 2 * jnp.exp(-((Y - Y[:, None]) ** 2) / positive("length"))
    return jnp.linalg.cholesky(kernel + 1e-6 * np.eye(3)) @ standard("z")


@pytest.mark.parametrize(
    "mean, prior",
    [
        (centred, "mu tau"),
        (handlers.reparam(centred, {"theta": reparam.LocScaleReparam(0)}), "mu tau"),
        (lambda: sample("mu", dist.Normal()) + positive("tau") * standard("z"), "mu tau"),
        (lambda: jnp.exp(standard("logs", 2)) @ standard("z", 2, 3), "logs"),
        (lambda: (standard("u") + standard("v")) / jnp.sqrt(positive("precision")), "precision"),
        (process, "size length"),
        (lambda: X @ standard("beta") + positive("a"), "beta a"),
        (lambda: positive("a") * jnp.exp(X @ standard("beta")), "a beta"),
        (imputed_predictor, "missing beta"),
        (lambda: standard("mus", 2)[sample("k", dist.Bernoulli(0.5).expand([3]))], "mus k"),
    ],
)
def test_group_effects_are_no_part_of_the_prior_however_they_are_written(mean, prior):
    def model():
        sample("y", dist.Normal(mean(), positive("noise")), obs=Y)

    assert log_terms(model, *made_up(model), None).prior == [*prior.split(), "noise"]


@pytest.mark.parametrize(
    "how",
    [
        reparam.TransformReparam(),
        reparam.ExplicitReparam(transforms.ExpTransform().inv),
        pytest.param(reparam.TransformReparam(), id="in a scan", marks=pytest.mark.slow),
    ],
)
def test_a_reparametrised_site_keeps_the_law_that_was_written(how, request):
    def step(carry, _):
        with handlers.reparam(config={"rate": how}):
            return carry, sample("rate", dist.LogNormal(0.5, 2.0))

    def model():
        is_scan = "scan" in request.node.name
        _, rate = scan(step, 0.0, None, length=2) if is_scan else step(0.0, None)
        sample("count", dist.Poisson(rate.sum()), obs=3)

    base = np.array([0.3, -0.2]) if "scan" in request.node.name else np.array(0.3)
    sites = sites_at(model, {"rate_base": jnp.asarray(base)})
    found = log_terms(model, sites, {"rate_base": np.stack([base, 2 * base])[None]}, None)
    rate = np.exp(base)
    truth = (
        stats.lognorm(2, scale=np.exp(0.5)).logpdf(rate).sum(),
        stats.poisson(rate.sum()).logpmf(3),
    )
    assert found.prior == ["rate"]
    np.testing.assert_allclose(found.logs({"rate_base": jnp.asarray(base)}), truth)
    assert "rate_base" in sites_at(model, {})


def test_missing_outcomes_leave_the_prior_shift_as_it_was():
    def model():
        mu = sample("mu", dist.Normal(2.0, 1.0))
        sample("missing", dist.Normal(mu, 1.0).expand([2]))
        sample("y", dist.Normal(mu, 1.0), obs=Y)

    rng, mean = np.random.default_rng(0), (2 + Y.sum()) / 4
    mu = rng.normal(mean, 0.5, (2, 200))
    trace = saved({"mu": mu, "missing": rng.normal(mu[..., None], 1, (2, 200, 2))})
    row = cvjax.summary(trace, model, var_names="mu", sensitivity=True, method=QUADRATIC).loc["mu"]
    # With the power a, the mean is (2 a + sum(y)) / (a + 3), and the sd is 1 / 2 at a = 1.
    assert abs(row["prior_shift"] - (2 - mean) / 4 / 0.5) < 4 * row["mcse_prior_shift"] < 0.15
