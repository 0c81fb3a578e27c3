import jax
import numpy as np
import pytest
from scipy import stats

import cvjax
from cvjax.interop._pymc_constants import unnormalised
from cvjax.interop._pymc_terms import log_terms
from tests.helpers import said
from tests.interop.test_interop import NUTPIE, QUADRATIC, assert_near

pytestmark = pytest.mark.slow
LINEAR = cvjax.Polynomial(1)


@pytest.fixture(scope="module")
def sampled():
    import pymc as pm

    with pm.Model(coords={"party": list("abc")}) as model:
        counts = pm.Data("counts", [1, 2, 4])
        share = pm.Dirichlet("share", np.ones(3), dims="party")
        pm.Multinomial("votes", counts.sum(), share, observed=counts)
        pm.Deterministic("twice", 2 * pm.Gamma("rate", 3.0, 2.0))
        options = {"random_seed": 0, "cores": 1, "chains": 2, "progressbar": False}
        return model, pm.sample(500, target_accept=0.9, **options)


def test_a_plain_pymc_run_with_labels_leaves_jax_as_it_was(sampled, float32):
    model, trace = sampled
    table = cvjax.summary(trace, model, var_names=["share", "twice"], method=QUADRATIC)
    assert list(table.index) == ["share[a]", "share[b]", "share[c]", "twice"]
    shares = np.array([0.2, 0.3, 0.5])
    assert_near(table, [*shares, 3], [*(shares * (1 - shares) / 11) ** 0.5, 3**0.5])
    assert table["variance_reduction"].min() > 10 and not jax.config.jax_enable_x64
    with model:
        inside = cvjax.summary(trace, var_names=["share", "twice"], method=QUADRATIC)
    np.testing.assert_array_equal(inside, table)


def test_a_missing_model_or_changed_data_is_refused(sampled):
    model, trace = sampled
    with pytest.raises(ValueError, match="Pass the PyMC model"):
        cvjax.summary(trace)
    changed = model.copy()
    changed.set_data("counts", [4, 2, 1])
    with pytest.raises(ValueError, match="data that it had"):
        cvjax.summary(trace, changed)


def test_a_zarr_store_reads_like_the_netcdf_file(tmp_path):
    import xarray

    with xarray.open_datatree(NUTPIE) as tree:
        tree.load().to_zarr(tmp_path / "run.zarr")
    ours, expected = (cvjax.interop.from_arviz(path) for path in (tmp_path / "run.zarr", NUTPIE))
    np.testing.assert_array_equal(ours["score"], expected["score"])


def test_a_jump_in_the_model_is_named_and_its_row_is_plain():
    import pymc as pm

    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Gamma("rate", 3, 2)
        pm.Potential("step", pm.math.switch(x > 0, 1.0, 0.0))
        trace = pm.sample(400, tune=400, chains=2, cores=1, random_seed=0, progressbar=False)
    table, messages = said(lambda: cvjax.summary(trace, model))
    assert any("jump" in message for message in messages)
    assert table.loc["x", "mean"] == pytest.approx(float(trace.posterior["x"].mean()), abs=1e-6)
    assert table.loc["x", "fallback"] and table.loc["rate", "variance_reduction"] > 10


SHORT = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def test_compound_steps_and_hmc_are_accepted_and_their_data_are_checked():
    import pymc as pm

    y = np.array([0.5, 1.5, 2.0])
    with pm.Model() as model:
        pm.Normal("seen", pm.Normal("mu"), 1, observed=pm.Data("y", y))
        pm.Normal("other")
        steps = pm.HamiltonianMC(), [pm.NUTS([model["mu"]]), pm.Slice([model["other"]])]
        traces = [pm.sample(step=step, **SHORT) for step in steps]
    for trace in traces:
        assert cvjax.summary(trace, model, method=QUADRATIC).loc["mu", "mean"] == pytest.approx(1)
    model.set_data("y", y + 0.01)
    with pytest.raises(ValueError, match="data in seen, y have changed"):
        cvjax.summary(traces[1], model)
    del traces[1].observed_data, traces[1].constant_data
    with pytest.warns(cvjax.SampleWarning, match="nothing shows"):
        cvjax.interop.from_pymc(traces[1], model)


def test_the_gradient_is_stabilised_and_an_angle_has_a_circular_mean():
    import pymc as pm

    with pm.Model() as model:
        x = pm.Normal("x", 1000, 1)
        pm.Potential("softplus", pm.math.log(1 + pm.math.exp(x)))
        pm.VonMises("turn", 3, 2)
        trace = pm.sample(**SHORT)
    table, messages = said(lambda: cvjax.summary(trace, model))
    assert table.loc["x", "mean"] == pytest.approx(1001, abs=1e-4)
    assert table.loc["turn", "mean"] == pytest.approx(3, abs=2e-3) and not table.fallback.any()
    assert not any("turn" in message for message in messages if "R-hat" not in message)


def test_an_angle_from_nutpie_needs_no_model():
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        pm.VonMises("turn", 3, 2, shape=2)
    options = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=2, seed=0, **options)
    table, _ = said(lambda: cvjax.summary(trace))
    np.testing.assert_allclose(table["mean"], 3, atol=2e-3)


def test_a_likelihood_with_no_gradient_gets_our_message():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.graph import Op

    class Square(Op):
        itypes, otypes = [pt.dscalar], [pt.dscalar]

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(-(inputs[0] ** 2))

    with pm.Model() as model:
        pm.Potential("box", Square()(pm.Normal("x")))
        trace = pm.sample(step=pm.Slice(), **SHORT)
    with pytest.raises(ValueError, match="has no gradient"):
        cvjax.summary(trace, model)


@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
@pytest.mark.parametrize(
    "formula, family", [("y ~ x + C(h) + (1|site)", "gaussian"), ("g ~ x + h", "categorical")]
)
def test_a_bambi_model_reproduces_the_recorded_density(formula, family):
    import bambi
    import pandas

    rng = np.random.default_rng(0)
    data = pandas.DataFrame({"x": rng.normal(3, 1, 60), "g": list("abcd") * 15})
    data["h"], data["y"] = np.arange(60) % 3, data["x"] + rng.normal(size=60)
    data["site"] = np.arange(60) // 3
    model = bambi.Model(formula, data, family=family)
    trace = model.fit(**SHORT)
    table, messages = said(lambda: cvjax.summary(trace, model, var_names="Intercept"))
    assert not any("nothing shows" in message or "Stein" in message for message in messages)
    assert np.all(abs(table["mean"] - table["plain_mean"]) < 4 * table["plain_mcse_mean"])
    assert table["variance_reduction"].min() > 3
    with pytest.raises(ValueError, match="bambi's own"):
        cvjax.summary(trace, model.backend.model)


@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
@pytest.mark.parametrize(
    "formula, family, effect",
    [("y ~ h + (h|two)", "gaussian", "h|two"), ("g ~ h + (1|two)", "categorical", "1|two")],
)
def test_the_axes_that_bambi_swaps_are_swapped_back(formula, family, effect):
    import bambi
    import pandas

    # The axes all have the length 2, so that only their names tell them apart.
    rng = np.random.default_rng(0)
    data = pandas.DataFrame({"h": list("abc") * 10, "two": np.arange(30) // 15})
    data["y"], data["g"] = rng.normal(size=30), rng.choice(list("pqr"), 30)
    model = bambi.Model(formula, data, family=family)
    trace = model.fit(omit_offsets=False, **SHORT | {"draws": 30, "tune": 30})
    offsets = trace.posterior[f"{effect}_offset"].values.swapaxes(2, 3).reshape(2, 30, 4)
    trace.posterior = trace.posterior.drop_vars(f"{effect}_offset")
    # The reader also compares its log-densities with those that the sampler recorded.
    run = cvjax.interop.from_pymc(trace, model)
    np.testing.assert_allclose(np.asarray(run["draws"])[..., -4:], offsets)
    np.testing.assert_array_equal(run.posterior[effect], trace.posterior[effect])


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_the_evidence_and_the_shifts_match_closed_forms():
    import pymc as pm

    counts = [3, 9, 20]
    with pm.Model() as model:
        pm.Poisson("count", pm.Gamma("rate", 3, 2), observed=9)
        pm.Multinomial("votes", 32, pm.Dirichlet("share", np.ones(3)), observed=counts)
        trace = pm.sample(**SHORT)
    truth = stats.nbinom.logpmf(9, 3, 2 / 3) + stats.dirichlet_multinomial.logpmf(
        counts, [1] * 3, 32
    )
    result = cvjax.evidence.bridge(trace, model)
    assert abs(result.value - truth) < 4 * result.stderr < 0.02
    row = cvjax.summary(trace, model, var_names="rate", sensitivity=True).loc["rate"]
    np.testing.assert_allclose(
        row[["prior_shift", "likelihood_shift"]], np.array([-6, 5]) / 12**0.5, atol=0.01
    )


def test_a_prior_without_its_constant_is_named_and_ordinary_ones_are_not():
    import pymc as pm
    import pymc.dims as pmd

    how, links = pm.distributions.transforms, 1 - np.eye(3, dtype=int)
    normal, flat = pm.Normal.dist, pm.Flat.dist

    def doubt(build):
        with pm.Model(coords={"group": range(3)}) as model:
            build()
        return unnormalised(model)

    for build, cause in [
        (lambda: pm.Normal("x", shape=3, transform=how.ordered), "ordered"),
        (lambda: pm.HalfNormal("x", shape=3, transform=how.ordered), "log then ordered"),
        (lambda: pm.Normal("x", transform=how.log), "truncate"),
        (lambda: pm.Uniform("x", 0, 2, default_transform=how.Interval(0, 1)), "truncate"),
        (lambda: pm.Normal("x", shape=3, transform=how.ZeroSumTransform([-1])), "zerosum"),
        (lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.HalfNormal.dist()), "LKJ"),
        (lambda: pm.ICAR("x", links), "intrinsic"),
        (lambda: pm.CAR("x", np.zeros(3), links, 0.5, 1, observed=np.ones(3)), "likelihood"),
        (lambda: pm.AR("x", [0.5], init_dist=flat(), steps=2), "improper"),
        (lambda: pm.Mixture("x", [0.5, 0.5], [normal(), flat()]), "improper"),
        (lambda: pm.CustomDist("x", dist=lambda size: 1 + flat(size=size)), "improper"),
        (lambda: pm.CustomDist("x", logp=lambda x: -abs(x)), "your own"),
        (lambda: pm.Censored("x", normal(), 0, None), "point mass"),
        (lambda: pm.Potential("tilt", pm.Normal("x")), "Potential"),
        (lambda: pmd.Flat("x", dims="group"), "improper"),
    ]:
        assert cause in doubt(build)

    def ordinary():
        top = pm.HalfNormal("top", default_transform=how.log_exp_m1)
        pm.Uniform("below", 0, top)
        pm.Beta("share", 2, 2, default_transform=how.Interval(0, 1))
        pm.Dirichlet("shares", np.ones(3))
        pm.ZeroSumNormal("effects", shape=3)
        pm.TruncatedNormal("cut", lower=top)
        pm.Truncated("short", pm.Gamma.dist(2, 1), upper=3)
        pm.Pareto("tail", 2, 1)
        pm.GaussianRandomWalk("walk", sigma=top, init_dist=normal(), steps=2)
        pm.Mixture("either", [0.5, 0.5], [pm.HalfNormal.dist(), pm.Gamma.dist(2, 1)])
        pm.CustomDist("moved", dist=lambda size: 1 + normal(size=size))
        pm.Censored("seen", normal(top), 0, None, observed=[0.0, 1.0])
        pm.AR("series", [0.5], top, init_dist=flat(), observed=np.ones(3))
        pmd.HalfNormal("named", dims="group")
        pmd.Uniform("bounded", 0, 2)

    assert doubt(ordinary) is None


@pytest.fixture
def uncompiled():
    """These graphs run too few times to repay a compiler."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.mark.filterwarnings("ignore:Data in")
def test_group_effects_and_imputed_values_are_no_part_of_the_prior(uncompiled):
    import pymc as pm

    rng = np.random.default_rng(0)
    with pm.Model() as model:
        mu, tau, other = pm.Normal("mu"), pm.HalfNormal("tau"), pm.HalfNormal("other")
        pm.Mixture("mixed", [0.5, 0.5], [pm.Normal.dist(mu), pm.Normal.dist()])
        centred = pm.Normal("centred", mu, tau, shape=3)
        scaled = other * pm.ZeroSumNormal("z", shape=3)
        packed, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        pairs = (packed @ pm.Normal("pairs", shape=(2, 3))).sum(0)
        x = pm.Normal("x", observed=[[1.0, np.nan], [2, 1], [0, 3]])
        mean = centred + scaled + pairs + x @ pm.Normal("beta", shape=2)
        pm.MvNormal("y", mean, np.eye(3), observed=[1.0, np.nan, 2.0])
    shapes = {name: x.shape for name, x in model.initial_point().items()}
    points = {x.name: rng.normal(size=(1, 4, *shapes[x.name])) for x in model.value_vars}
    found = log_terms(model, points, None)
    assert found.prior == ["mu", "tau", "other", "chol", "beta"]
    chosen = log_terms(model, points, ["tau"]).logs[..., 0]
    np.testing.assert_allclose(chosen, stats.halfnorm.logpdf(np.exp(points["tau_log__"])))


@pytest.mark.filterwarnings("ignore::cvjax.SampleWarning")
def test_a_compound_step_is_probed_and_each_of_its_chains_is_checked():
    import arviz
    import pymc as pm

    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("step", pm.math.switch(x > 0, 0.5, 0.0))
        pm.Normal("y", x * pm.Data("load", 1.0) + pm.Bernoulli("flag", 0.5), 1, observed=0.5)
        steps = [pm.BinaryGibbsMetropolis([model["flag"]]), pm.NUTS([x])]
        options = SHORT | {"chains": 1, "idata_kwargs": {"log_likelihood": True}}
        first = pm.sample(step=steps, **options)
        pm.set_data({"load": 1.1})
        second = pm.sample(step=steps, **options)
    assert cvjax.interop.from_pymc(second, model)._model.flaws.found == (("jump", ("x",)),)
    del first.constant_data, second.constant_data
    pooled = arviz.concat(first, second, dim="chain")
    with pytest.raises(ValueError, match="log-densities that the trace recorded in chain 0,"):
        cvjax.summary(pooled, model)
    del pooled.sample_stats
    with pytest.raises(ValueError, match="`log_likelihood` that the trace recorded in chain 0,"):
        cvjax.summary(pooled, model)


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_a_rearranged_trace_is_matched_to_its_model_by_label():
    import arviz
    import pymc as pm

    y, coords = np.array([[1.0, 2.0], [4.0, 8.0]]), {"town": ["z", "a"], "year": [2021, 1999]}
    with pm.Model(coords=coords) as model:
        b, load = pm.Normal("b", dims=list(coords)), pm.Data("load", [0.0, 1.0], dims="year")
        pm.Normal("y", b + load, observed=y + [0, 1], dims=list(coords))
        pm.Gamma("rate", [3, 6], 2)
        trace = pm.sample(idata_kwargs={"log_likelihood": True}, **SHORT)

    def check(trace, row="b[a, 2021]"):
        table = cvjax.summary(trace, model, method=LINEAR)
        np.testing.assert_allclose(table["mean"][[row, "rate[1]"]], [2, 3])

    turned = trace.sel(town=["a", "z"], year=[1999, 2021], rate_dim_0=[1, 0])
    turned = turned.map(lambda x: x.transpose())
    check(turned, "b[2021, a]")
    check(trace.stack(sample=["chain", "draw"], groups=["posterior", "sample_stats"]))
    check(trace.assign_coords(town=["Z", "A"], groups="posterior"), "b[A, 2021]")
    del turned.sample_stats
    check(turned, "b[2021, a]")
    with pytest.warns(cvjax.SampleWarning, match="pass the whole trace"):
        check(arviz.extract(trace, rng=0))
        with model:
            assert "b[z, 1999]" in cvjax.summary(trace.posterior, method=LINEAR).index
        mean = cvjax.estimate(lambda x: x["b"], trace.posterior, model, method=LINEAR).value
    np.testing.assert_allclose(mean, y / 2)
    for part in (
        trace.sel(town=["a"]),
        trace.posterior.sel(town="a"),
        trace.posterior.isel(rate_dim_0=[0]),
        arviz.extract(trace, num_samples=100, rng=0),
        arviz.extract(trace, var_names="b"),
    ):
        with pytest.raises(ValueError, match="Pass the whole trace"):
            cvjax.summary(part, model)
