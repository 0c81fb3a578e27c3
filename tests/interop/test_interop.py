import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpyro.infer import MCMC, NUTS

import cvjax
from tests.helpers import normal

NUTPIE = Path(__file__).parents[1] / "data/nutpie.nc"
QUADRATIC = cvjax.Polynomial(2)
# In so short a run, the square of a gamma variable can pass for heavy-tailed.
short_run = pytest.mark.filterwarnings("ignore::cvjax.TailWarning")


def sample(model, *arguments, chains, draws, acceptance=0.8):
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(
        NUTS(model, target_accept_prob=acceptance), num_warmup=300, num_samples=draws, **options
    )
    mcmc.run(jax.random.key(0), *arguments, extra_fields=("z_grad",))
    return mcmc


def assert_near(table, means, sds):
    assert np.all(np.abs(table["mean"] - means) <= 4 * table["mcse_mean"] + 1e-9)
    assert np.all(np.abs(table["sd"] - sds) <= 4 * table["mcse_sd"] + 1e-9)


@short_run
def test_numpyro_constrained_sites_are_reported_in_their_own_space():
    def model(shape):
        rate = numpyro.sample("rate", dist.Gamma(shape, 2.0))
        numpyro.sample("share", dist.Dirichlet(np.array([2.0, 3.0, 5.0])))
        numpyro.sample("corr", dist.LKJ(2, 3.0))
        numpyro.deterministic("twice", 2 * rate)

    mcmc = sample(model, 3.0, chains=2, draws=500)
    run = cvjax.interop.from_numpyro(mcmc, 3.0)
    first = jax.tree.map(lambda x: x[1, 7], (run["draws"], mcmc.get_extra_fields(True)["z_grad"]))
    for name, score in jax.jit(jax.grad(run["logdensity"]))(first[0]).items():
        np.testing.assert_allclose(score, -first[1][name], atol=1e-8)

    derived = {"log_rate": lambda p: jax.numpy.log(p["rate"])}
    table = cvjax.summary(mcmc, 3.0, var_names="~rate", derived=derived, method=QUADRATIC)
    rows = ["corr[0, 0]", "corr[0, 1]", "share[0]", "twice", "log_rate"]
    sds = [0, 7**-0.5, (0.16 / 11) ** 0.5, 3**0.5, 0.62844]
    assert_near(table.loc[rows], [1, 0, 0.2, 3, 0.229637], sds)
    assert "rate" not in table.index and table["variance_reduction"][rows[1:]].min() > 5
    with pytest.raises(ValueError, match="model arguments"):
        cvjax.summary(mcmc, 4.0)


@pytest.mark.slow
def test_eight_schools_gains_tenfold_with_no_options():
    def model(sigma, y):
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", 8):
            theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
            numpyro.sample("y", dist.Normal(theta, sigma), obs=y)

    data = np.array([[15.0, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]])
    table = cvjax.summary(sample(model, *data, chains=4, draws=1000, acceptance=0.99), *data)
    assert np.exp(np.log(table["variance_reduction"]).mean()) > 10


@short_run
def test_a_nutpie_run_from_a_file_or_a_tree(tmp_path):
    table = cvjax.summary(NUTPIE, var_names=["share", "twice"], method=QUADRATIC)
    assert list(table.index) == ["share[red]", "share[green]", "share[blue]", "twice"]
    shares = np.array([0.2, 0.3, 0.5])
    assert_near(table, [*shares, 3], [*(shares * (1 - shares) / 11) ** 0.5, 3**0.5])
    with xarray.open_datatree(NUTPIE) as tree:
        again = cvjax.summary(tree, var_names="^(sh|tw)", filter_vars="regex", method=QUADRATIC)
        np.testing.assert_array_equal(table, again)
        tree["sample_stats"] = tree["sample_stats"].isel(draw=slice(100))
        with pytest.raises(ValueError, match="other chains or draws"):
            cvjax.summary(tree)
        del tree["sample_stats"]["gradient"]
        with pytest.raises(ValueError, match="store_gradient=True"):
            cvjax.summary(tree)
    (tmp_path / "cut.nc").write_bytes(NUTPIE.read_bytes()[:5000])
    with pytest.raises(ValueError, match="not a netCDF file"):
        cvjax.summary(tmp_path / "cut.nc")


@pytest.mark.slow
def test_plain_draws_and_their_pictures():
    f, x, s = normal()
    table = cvjax.summary(
        {"b": x[:, 0], "a": x[:, 1:]},
        lambda p: -(p["b"] ** 2 + p["a"] @ p["a"]) / 2,
        method=QUADRATIC,
    )
    assert list(table.index) == ["b", "a[0]", "a[1]"]
    np.testing.assert_allclose(table[["mean", "sd"]], [[0, 1]] * 3, atol=1e-9)
    np.testing.assert_allclose(table["plain_sd"], x.std(0))
    with pytest.raises(ValueError, match="'c'"):
        cvjax.summary({"b": x[:, 0]}, score={"b": s[:, 0]}, var_names="c")

    options = {"score": s, "method": QUADRATIC}
    result = cvjax.estimate(f, x, log_weights=np.zeros(200, np.float32), **options)
    bars = cvjax.plot.variance_reduction(result).patches
    np.testing.assert_allclose([1 + bar.get_width() for bar in bars], result.variance_reduction)
    assert len(cvjax.plot.intervals(result).containers) == 2
    plain, controlled = cvjax.plot.running(f, x, index=1, **options).lines
    np.testing.assert_allclose(plain.get_ydata()[0], f[:40, 1].mean())
    np.testing.assert_allclose(controlled.get_ydata()[-1], result.value[1])


def test_extras_are_not_imported_and_a_missing_one_is_named(monkeypatch):
    extras = "{'numpyro', 'arviz', 'xarray', 'pandas', 'matplotlib', 'blackjax', 'tqdm'}"
    check = f"import sys, cvjax; sys.exit(sorted({extras} & set(sys.modules)) or None)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        cvjax.summary(NUTPIE)


@short_run
def test_an_interrupted_run_keeps_the_draws_before_its_padding():
    with xarray.open_datatree(NUTPIE) as tree:
        whole, tree = cvjax.interop.from_arviz(tree), tree.load().copy(deep=True)
    for group in "posterior", "sample_stats":
        for variable in tree[group].data_vars.values():
            variable.values[0, 70:] = np.nan if variable.dtype.kind == "f" else 0
        # As in the Zarr store that nutpie writes.
        tree[group] = tree[group].to_dataset().drop_vars(["chain", "draw"])
    with pytest.warns(cvjax.SampleWarning, match=r"interrupted in chain 0 \(70 draws\)"):
        run = cvjax.interop.from_arviz(tree)
    present = run["log_weights"] == 0
    np.testing.assert_array_equal(run["score"][present], whole["score"][present])
    assert present[0].sum() == 70
    assert_near(cvjax.summary(run, var_names="twice", method=QUADRATIC), 3, 3**0.5)
