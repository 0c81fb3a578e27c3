import jax
import numpy as np
import pytest

import cvjax
from tests.helpers import said
from tests.interop.test_interop import NUTPIE, QUADRATIC, assert_near

pytestmark = pytest.mark.slow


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


def test_the_gradient_is_stabilised_and_an_angle_costs_only_itself():
    import pymc as pm

    with pm.Model() as model:
        x = pm.Normal("x", 1000, 1)
        pm.Potential("softplus", pm.math.log(1 + pm.math.exp(x)))
        pm.VonMises("turn", 0, 2)
        trace = pm.sample(**SHORT)
    table, messages = said(lambda: cvjax.summary(trace, model))
    assert any("turn is an angle" in message for message in messages)
    assert table.loc["x", "mean"] == pytest.approx(1001, abs=1e-4) and table.loc["turn", "fallback"]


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


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_the_evidence_and_the_shifts_match_closed_forms():
    import pymc as pm
    from scipy import stats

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
