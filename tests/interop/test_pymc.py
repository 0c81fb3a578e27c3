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
