"""Traces that were sorted, subset, transposed or stacked, and NumPyro's less usual sites."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from scipy import stats

import cvjax
from tests.interop.test_interop import NUTPIE, QUADRATIC, assert_near
from tests.interop.test_numpyro import sample, saved

pytestmark = pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
LINEAR, AXES = cvjax.Polynomial(1), ("chain", "draw")
Y = np.array([[1.0, 2.0], [4.0, 8.0]])


def grid(y):
    """Each entry of b has the posterior N(y / 2, 1 / 2)."""
    with numpyro.plate("row", 2, dim=-2):
        b = numpyro.sample("b", dist.Normal(np.zeros(2), 1))
        numpyro.sample("y", dist.Normal(b, 1), obs=y)


@pytest.fixture
def groups():
    b = np.random.default_rng(0).normal(Y / 2, 0.5**0.5, (2, 150, 2, 2))
    lp = (stats.norm.logpdf(b) + stats.norm.logpdf(Y, b)).sum((2, 3))
    labels = {"chain": [3, 5], "draw": np.arange(150), "row": ["u", "v"], "b_dim_1": [0, 1]}
    return {
        "posterior": xarray.Dataset({"b": ((*AXES, "row", "b_dim_1"), b)}, labels),
        "sample_stats": xarray.Dataset({"lp": (AXES, lp)}, {x: labels[x] for x in AXES}),
        "observed_data": xarray.Dataset({"y": (("row", "y_dim_1"), Y)}, {"y_dim_1": [0, 1]}),
    }


def changed(groups, change, *names):
    return xarray.DataTree.from_dict(groups | {name: change(groups[name]) for name in names})


def test_axes_and_their_entries_are_matched_by_name(groups):
    def turn(x):
        return x.isel(b_dim_1=[1, 0], y_dim_1=[1, 0], missing_dims="ignore").transpose()

    run = cvjax.interop.from_numpyro(changed(groups, turn, *groups), grid, Y)
    table = cvjax.summary(run, method=QUADRATIC, sensitivity=True)
    assert list(table.index) == ["b[1, u]", "b[1, v]", "b[0, u]", "b[0, v]"]
    np.testing.assert_allclose(table["mean"], [1, 4, 0.5, 2])
    # With the prior to the power a, the mean is y / (1 + a).
    np.testing.assert_allclose(table["prior_shift"], -table["mean"] / 2**0.5, atol=0.15)
    assert cvjax.estimate(lambda x: x["b"][0, 1], run, method=LINEAR).value == pytest.approx(4)


def test_what_cannot_be_restored_is_named(groups):
    for change, cause in [
        (lambda x: x.sel(row=["v"]), r"shape \(1, 2\) in the trace.*whole trace"),
        (lambda x: x.sel(row=["v", "u"]), "order in which it was sampled"),
        (lambda x: x.rename(b="c"), r"lacks the latent sites \['b'\].*whole trace"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cvjax.summary(changed(groups, change, "posterior"), grid, Y)
    with pytest.raises(ValueError, match="2 entries of y.*whole trace"):
        cvjax.summary(changed(groups, lambda x: x.isel(row=[0]), "observed_data"), grid, Y)
    other = changed(groups, lambda x: x + (x.chain == 5), "sample_stats")
    with pytest.raises(ValueError, match="in chain 5,"):
        cvjax.summary(other, grid, Y)


def test_stacked_draws_get_their_chains_back(groups):
    posterior, order = groups["posterior"], np.random.default_rng(0).permutation(300)
    stacked = posterior.stack(sample=AXES)
    mixed, node = stacked.isel(sample=order), xarray.DataTree.from_dict(groups)["posterior"]
    shuffled = posterior.isel(draw=order[order < 150])
    for part in posterior, node, shuffled, stacked["b"], mixed, mixed.reset_index("sample"):
        with pytest.warns(cvjax.SampleWarning, match="pass the whole trace"):
            run = cvjax.interop.from_numpyro(part, grid, Y)
        np.testing.assert_array_equal(run.posterior["b"], posterior["b"])
    for rows in order[:200], [0, *range(299)]:
        with pytest.raises(ValueError, match="stacked.*whole trace"):
            cvjax.interop.from_numpyro(stacked.isel(sample=rows), grid, Y)
    one = cvjax.interop.from_numpyro(
        changed(groups, lambda x: x.sel(chain=5), "posterior"), grid, Y
    )
    np.testing.assert_array_equal(one.posterior["b"], posterior["b"][1:])


@pytest.mark.filterwarnings("ignore:The trace holds neither")
def test_a_dataset_takes_a_model_or_a_log_density(groups):
    def logdensity(x):
        return -((x["b"] - Y / 2) ** 2).sum()

    draws, options = groups["posterior"], {"method": LINEAR}
    for table in (
        cvjax.summary(draws, grid, Y, **options),
        cvjax.summary(draws, grid, y=Y, **options),
        cvjax.summary(draws, logdensity, **options),
        cvjax.summary(draws, lambda *x: logdensity(*x), **options),
    ):
        np.testing.assert_allclose(table["mean"], Y.ravel() / 2)
    result = cvjax.estimate(lambda x: x["b"], draws, lambda y=Y: grid(y), **options)
    np.testing.assert_allclose(result.value, Y / 2)


def test_stored_gradients_follow_the_labels_of_their_draws():
    with xarray.open_datatree(NUTPIE) as tree:
        groups = {name: tree[name].to_dataset().load() for name in tree.children}
    whole = cvjax.interop.from_arviz(xarray.DataTree.from_dict(groups))
    groups["sample_stats"] = groups["sample_stats"].isel(unconstrained_parameter=[2, 0, 1])
    part = {"chain": [1, 0], "draw": slice(20, None, 2)}
    run = cvjax.interop.from_arviz(changed(groups, lambda x: x.sel(part).transpose(), "posterior"))
    np.testing.assert_array_equal(run["score"], whole["score"][::-1, 20::2][..., [2, 0, 1]])
    assert list(cvjax.diagnose(run)._names()[1:2]) == ["rate_log__"]
    assert_near(cvjax.summary(run, var_names="twice", method=QUADRATIC), 3, 3**0.5)


def test_nested_and_complex_sites_have_rows_and_functions_see_them_whole(float32):
    def model():
        a = numpyro.sample("a", dist.Normal(2, 1))
        numpyro.deterministic("z", a * jnp.array([1 + 2j, 3j]))
        numpyro.deterministic("net", {"pair": (a + 1, a * 1j), "scale": 3 * a})

    mcmc = sample(model)
    derived = {"power": lambda x: abs(x["z"][0]) ** 2, "up": lambda x: x["net"]["pair"][1].imag > 2}
    table = cvjax.summary(mcmc, derived={"power": derived["power"]}, method=QUADRATIC)
    truth = {"a": 2, "net.pair.0": 3, "net.pair.1.real": 0, "net.pair.1.imag": 2, "net.scale": 6}
    truth |= {"z.real[0]": 2, "z.real[1]": 0, "z.imag[0]": 4, "z.imag[1]": 6, "power": 25}
    assert table["mean"].to_dict() == pytest.approx(truth, abs=1e-3)
    table = cvjax.summary(mcmc, var_names=["z", "up"], derived={"up": derived["up"]})
    assert len(table) == 5 and abs(table.loc["up", "mean"] - 0.5) < 4 * table["mcse_mean"]["up"]
    run = pickle.loads(pickle.dumps(cvjax.interop.from_numpyro(mcmc)))
    result = cvjax.estimate(lambda x: (x["z"][0] ** 2).imag, run, method=QUADRATIC)
    assert result.value == pytest.approx(20, abs=1e-3)


def test_a_saved_complex_site_is_kept():
    def model():
        numpyro.deterministic("z", (1 + 2j) * numpyro.sample("a", dist.Normal(2, 1)))

    a = np.random.default_rng(0).normal(2, 1, (2, 100))
    table = cvjax.summary(saved({"a": a, "z": (1 + 2j) * a}), model, method=LINEAR)
    assert table["mean"].to_dict() == pytest.approx({"a": 2, "z.real": 2, "z.imag": 4})


@pytest.mark.filterwarnings("ignore:The trace holds neither")
def test_imputed_entries_are_no_data_but_the_rest_are():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())

    def model(y, k):
        mu, gap = numpyro.sample("mu", dist.Normal()), numpyro.sample("gap", flat)
        numpyro.sample("y", dist.Normal(mu, 1), obs=jnp.where(np.isnan(y), gap, y))
        flag = numpyro.sample("flag", dist.Bernoulli(0.5).mask(False))
        numpyro.sample("k", dist.Bernoulli(1e-6), obs=jnp.array([k, flag]))

    rng, y = np.random.default_rng(0), np.array([3.0, np.nan])
    mu = rng.normal(1.5, 0.5**0.5, (2, 100))
    posterior = {"mu": mu, "gap": rng.normal(mu), "flag": np.zeros(mu.shape, int)}
    trace = saved(posterior, observed_data={"y": ("case", [3, -0.7]), "k": ("case", [0, 1])})
    table = cvjax.summary(trace, model, y, 0, var_names=["mu", "gap"], method=LINEAR)
    np.testing.assert_allclose(table["mean"], 1.5)
    with pytest.raises(ValueError, match="data in y, k are not"):
        cvjax.summary(trace, model, y + 0.1, 1)


def test_stored_values_are_matched_to_shuffled_draws_by_their_labels(groups):
    order = np.random.default_rng(0).permutation(150)
    groups["posterior"] = groups["posterior"].isel(draw=order)
    twice = 2 * groups["posterior"]["b"]
    derived = {"shuffled": twice, "stacked": twice.stack(sample=AXES), "reversed": twice[::-1]}
    trace = xarray.DataTree.from_dict(groups)
    table = cvjax.summary(trace, grid, Y, derived=derived, var_names=list(derived), method=LINEAR)
    np.testing.assert_allclose(table["mean"], np.tile(Y.ravel(), 3))
