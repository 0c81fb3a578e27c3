import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpyro import infer
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import cvjax
from cvjax._checks.flaws import Flaws
from cvjax.interop._conditional import probe_given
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
@pytest.mark.parametrize("config", [{"turn": CircularReparam()}, {}])
def test_an_angle_needs_no_declaration_and_its_row_is_a_circular_mean(config):
    mode = 3.0 if config else 1.0

    @numpyro.handlers.reparam(config=config)
    def model():
        numpyro.sample("turn", dist.VonMises(mode, 4.0))
        numpyro.sample("only_named_unwrapped", dist.Normal(10, 3))

    run = cvjax.interop.from_numpyro(sample(model))
    for table in cvjax.summary(run), cvjax.summary(pickle.loads(pickle.dumps(run))):
        turn, other = table.loc["turn"], table.loc["only_named_unwrapped"]
        assert abs(turn["mean"] - mode) < 4 * turn.mcse_mean < turn.plain_mcse_mean / 4
        assert turn.sd == pytest.approx((-2 * np.log(special.i1(4) / special.i0(4))) ** 0.5, 0.02)
        assert other["mean"] == pytest.approx(10, abs=1e-3)


def walk():
    """Each step is a Beta(3, 3) share of the last, so that its bounds move."""

    def step(last, _):
        x = numpyro.sample("x", dist.Uniform(0, last))
        numpyro.factor("bump", 2 * jnp.log(x / last) + 2 * jnp.log1p(-x / last))
        return x, None

    numpyro.sample("missing", dist.Normal().expand([0]).to_event(1))
    scan(step, 1.0, None, length=2)


def saved(posterior, **groups):
    """A tree as ArviZ makes it."""
    axes = ["chain", "draw", "step"]
    variables = {name: (axes[: x.ndim], x) for name, x in posterior.items()}
    groups = {name: xarray.Dataset(x) for name, x in ({"posterior": variables} | groups).items()}
    return xarray.DataTree.from_dict(groups)


def test_sites_in_a_scan_with_moving_bounds_and_of_size_zero():
    table = cvjax.summary(sample(walk), method=QUADRATIC)
    assert list(table.index) == ["x[0]", "x[1]"] and table["variance_reduction"].min() > 5
    assert_near(table, [0.5, 0.25], [28**-0.5, (4 / 49 - 1 / 16) ** 0.5])


def counts(count):
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=count)


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_a_saved_run_with_its_model():
    posterior = {"rate": np.random.default_rng(0).gamma(6, 0.5, (2, 200))}
    trace = saved(posterior, observed_data={"count": ("case", [4])})
    assert cvjax.summary(trace, counts, 4, method=QUADRATIC).loc["rate", "mean"] == pytest.approx(3)
    with pytest.raises(ValueError, match="data in count are not those"):
        cvjax.summary(trace, counts, 5)
    with pytest.warns(cvjax.SampleWarning, match="nothing shows"):
        cvjax.interop.from_numpyro(saved(posterior), counts, 4)


def mixed():
    numpyro.sample("x", dist.Normal(numpyro.sample("flag", dist.Bernoulli(0.3)), 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
@pytest.mark.parametrize(
    "kernel, arguments, chains",
    [
        (lambda: infer.SA(counts), (4,), 1),
        (lambda: infer.BarkerMH(counts), (4,), 1),
        (lambda: infer.AIES(counts), (4,), 8),
        (lambda: infer.ESS(counts), (4,), 8),
        (lambda: infer.DiscreteHMCGibbs(NUTS(mixed)), (), 1),
        (lambda: infer.MixedHMC(infer.HMC(mixed, trajectory_length=1.2)), (), 1),
    ],
)
def test_other_kernels(kernel, arguments, chains):
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel(), num_warmup=1000, num_samples=3000, **options)
    mcmc.run(jax.random.key(0), *arguments)
    name, mean, sd = ("rate", 3, 1.5**0.5) if arguments else ("x", 0.3, 1.1)
    assert_near(cvjax.summary(mcmc, var_names=name, method=QUADRATIC), mean, sd)


@pytest.mark.slow
def test_a_postprocess_fn_may_add_rows_but_not_change_sites():
    def run(shift):
        def postprocess(z):
            return {"rate": jnp.exp(z["rate"]) + shift, "twice": 2 * jnp.exp(z["rate"])}

        options = {"postprocess_fn": postprocess, "progress_bar": False}
        mcmc = MCMC(NUTS(counts), num_warmup=200, num_samples=1000, **options)
        mcmc.run(jax.random.key(0), 4)
        return cvjax.summary(mcmc, method=QUADRATIC)

    np.testing.assert_allclose(run(0.0)["mean"], [3, 6])
    with pytest.raises(ValueError, match="postprocess_fn"):
        run(0.1)


def line(x):
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("y", dist.Normal(slope * x, 1.0), obs=np.array([1.0, 2.0]))


@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
@pytest.mark.parametrize("record", ["lp", "log_likelihood"])
def test_every_saved_chain_must_have_had_these_data(record, float32):
    slope = np.random.default_rng(0).normal(1, 0.4, (3, 50)).astype("f")

    def trace(*fills):
        x = np.array([[1.0, fill] for fill in fills])[:, None]
        terms = stats.norm(slope[..., None] * x).logpdf([1.0, 2.0])
        lp = terms.sum(2) + stats.norm.logpdf(slope)
        if record == "lp":
            return saved({"slope": slope}, sample_stats={"lp": (["chain", "draw"], lp)})
        return saved({"slope": slope}, log_likelihood={"y": (["chain", "draw", "case"], terms)})

    x = np.array([1.0, 2.0])
    cvjax.interop.from_numpyro(trace(2, 2, 2), line, x)
    with pytest.raises(ValueError, match=r"in chain 2, though.*imputations"):
        cvjax.interop.from_numpyro(trace(2, 2, 2.002), line, x)
    with pytest.raises(ValueError, match="same model arguments"):
        cvjax.interop.from_numpyro(trace(3, 3, 3), line, x)


@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
def test_the_rounding_of_large_counts_is_not_taken_for_other_data():
    rate = np.random.default_rng(0).normal(50_000, 100, (2, 50)).astype("f")
    y = np.array([49_900, 50_300, 50_050])
    with jax.enable_x64(False):
        terms = np.asarray(dist.Poisson(rate[..., None]).log_prob(y))
    assert abs(terms - stats.poisson(rate[..., None].astype(float)).logpmf(y)).max() > 0.02
    trace = saved({"rate": rate}, log_likelihood={"count": (["chain", "draw", "case"], terms)})
    cvjax.interop.from_numpyro(trace, counts, y)


@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
def test_the_probe_runs_with_a_discrete_site_held():
    def model(step):
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("step", step * (x > 0))
        flag = numpyro.sample("flag", dist.Bernoulli(0.5))
        numpyro.sample("w", dist.Normal(5.0 * flag, 1))

    rng = np.random.default_rng(0)
    flag, x = rng.integers(2, size=(2, 300)), rng.normal(size=(2, 300))
    signs = np.where(rng.random(x.shape) < special.expit(0.3), 1, -1)
    trace = saved({"flag": flag, "w": rng.normal(5.0 * flag), "x": abs(x) * signs})
    found = [cvjax.interop.from_numpyro(trace, model, step)._model.flaws for step in (0.3, 0.0)]
    assert found == [Flaws((("jump", ("x",)),), (0,)), Flaws()]


def test_a_density_that_cannot_be_probed_is_marked():
    x, logs = np.ones((2, 50, 1)), np.full((2, 50), -np.inf)
    assert "not finite" in probe_given(pytest.fail, {}, (x, logs, x), ["x"], None, ()).unprobed


@pytest.mark.slow
def test_other_data_under_a_gibbs_kernel_are_refused_and_nan_is_no_difference():
    outside = np.array([0.5])

    def model(y, shift=0.0):
        mu = numpyro.sample("mu", dist.Normal(numpyro.sample("k", dist.Bernoulli(0.5)) + shift, 1))
        numpyro.sample("y", dist.Normal(mu, 1).mask(~np.isnan(y)), obs=np.nan_to_num(y))
        numpyro.sample("z", dist.Normal(mu, 1), obs=outside)

    y = np.array([1.0, np.nan])
    kernel = infer.DiscreteHMCGibbs(NUTS(functools.partial(model)))
    mcmc = MCMC(kernel, num_warmup=50, num_samples=100, thinning=3, progress_bar=False)
    mcmc.run(jax.random.key(0), y=y)
    cvjax.interop.from_numpyro(mcmc, y.copy(), shift=0.0)
    for options in {"y": y + 0.01}, {"y": y, "shift": 0.1}:
        with pytest.raises(ValueError, match="not the ones"):
            cvjax.interop.from_numpyro(mcmc, **options)
    outside = outside + 1
    with pytest.raises(ValueError, match="potential energy"):
        cvjax.interop.from_numpyro(mcmc)


@pytest.mark.slow
def test_a_run_with_rounded_products_is_accepted_and_other_data_are_not(float32):
    """While it samples, the model rounds the inputs of its product as a GPU does."""
    rng, bits = np.random.default_rng(0), [10]
    x = rng.normal(size=(500, 4)).astype(np.float32)
    y = x @ np.float32([1, -2, 1, 3]) + rng.normal(size=500).astype(np.float32)

    def rounded(a):
        return a + jax.lax.stop_gradient(jax.lax.reduce_precision(a, 8, bits[0]) - a)

    def model(y):
        beta = numpyro.sample("beta", dist.Normal().expand([4]))
        numpyro.sample("y", dist.Normal(rounded(jnp.asarray(x)) @ rounded(beta)), obs=y)

    mcmc = sample(model, y, extra_fields=("potential_energy",))
    groups = {
        "posterior": {"beta": (("chain", "draw", "j"), mcmc.get_samples(True)["beta"])},
        "sample_stats": {
            "lp": (("chain", "draw"), -mcmc.get_extra_fields(True)["potential_energy"])
        },
    }
    saved = xarray.DataTree.from_dict({name: xarray.Dataset(x) for name, x in groups.items()})
    bits[0], truth = 23, np.linalg.solve(x.T @ x + np.eye(4), x.T @ y)
    for run in (mcmc,), (saved, model):
        table = cvjax.summary(*run, y, method=cvjax.Polynomial(1))
        np.testing.assert_allclose(table["mean"], truth, atol=1e-4)
        with pytest.raises(ValueError, match="model a"):
            cvjax.interop.from_numpyro(*run, y + 4 * np.eye(1, 500, dtype=np.float32)[0])


@pytest.mark.slow
def test_a_large_intercept_beside_a_product_excuses_no_other_data(float32):
    x, noise = np.random.default_rng(0).normal(size=(2, 300, 2)).astype(np.float32)

    def model(y):
        level = numpyro.sample("level", dist.Normal(1000, 10))
        beta = numpyro.sample("beta", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(level + jnp.asarray(x) @ beta), obs=y)

    y = 1000 + noise[:, 0]
    mcmc = sample(model, y, kernel={"init_strategy": infer.init_to_median})
    with pytest.raises(ValueError, match="model arguments"):
        cvjax.interop.from_numpyro(mcmc, y + 5 * np.eye(1, 300, dtype=np.float32)[0])
