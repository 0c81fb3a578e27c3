"""The options that a table shares with ArviZ's."""

import functools
import io

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
import xarray
from scipy import signal, stats

import cvjax
from cvjax._checks.ess import bulk_and_tail_ess
from tests.helpers import said
from tests.inputs.test_labelled import LINEAR, B, C, posterior
from tests.interop.test_interop import NUTPIE
from tests.interop.test_numpyro import sample


def chains(memory, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([1], [1, -memory], noise, axis=1)


def test_the_short_table_has_the_estimates_of_the_full_one():
    short = posterior().summary(kind="stats", var_names="b")
    assert list(short) == ["mean", "sd", "hdi_3%", "hdi_97%"]
    full = posterior().summary(hdi_prob=0.94, var_names="b")
    pandas.testing.assert_frame_equal(short, full[list(short)])
    assert (abs(full["hdi_97%"] - stats.norm.ppf(0.97)) < 4 * full["mcse_hdi_97%"]).all()
    asked = posterior(method=LINEAR).summary(kind="stats", quantiles=0.5)
    assert list(asked) == ["mean", "sd", "q50"]


def test_coords_choose_and_order_the_rows():
    table = posterior().summary(coords={"arm": ["high", "none"], "year": 2021})
    assert list(table.index) == ["b[high]", "b[none]", "c[high, 2021]", "c[none, 2021]"]
    means = np.r_[B.mean((0, 1))[[2, 0]], C.mean((0, 1))[[2, 0], 1]]
    np.testing.assert_allclose(table["plain_mean"], means)
    np.testing.assert_allclose(table["sd"], 1, atol=1e-3)
    unnamed = cvjax.summary(B, score=-B, chains=True, coords={"x_dim_0": [2]}, method=LINEAR)
    assert list(unnamed.index) == ["x[2]"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"coords": {"arms": ["low"]}}, "dimensions are"),
        ({"coords": {"arm": ["medium"]}}, "no label 'medium'"),
        ({"coords": {"arm": []}}, "leaves no row"),
        ({"coords": ["low"]}, "must map dimensions"),
        ({"kind": "short"}, "`kind` must be"),
        ({"hdi_prob": 94}, "`hdi_prob` must lie between"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        posterior(method=LINEAR).summary(**options)


def test_the_bulk_ess_of_an_autoregression_is_its_closed_form():
    x = chains(0.5, (4, 5000, 1))
    table = cvjax.summary(x, score=-0.75 * x, chains=True, kind="diagnostics", method=LINEAR)
    assert table["ess_bulk"].item() == pytest.approx(20_000 / 3, rel=0.1)
    assert 20_000 / 3 < table["ess_tail"].item() < 20_000


@pytest.mark.slow
@pytest.mark.parametrize("memory", [-0.9, 0, 0.6, 0.999])
@pytest.mark.parametrize("shape", [(4, 501), (1, 100), (2, 4), (3, 7), (8, 12)])
def test_bulk_and_tail_ess_are_arvizs(memory, shape):
    import arviz

    x = chains(memory, (*shape, 4))
    x[..., 1], x[..., 2] = np.round(x[..., 1]), 3
    theirs = [[arviz.ess(x[..., j], method=kind) for j in range(4)] for kind in ("bulk", "tail")]
    np.testing.assert_allclose(bulk_and_tail_ess(x), theirs, rtol=1e-9)


@pytest.mark.parametrize("kind", ["all", "stats"])
def test_findings_survive_a_csv_file_and_the_table_stays_numbers(kind):
    derived, diverging = {"wild": 1 / B[..., 0]}, np.eye(2, 200, dtype=bool)
    options = {"derived": derived, "diverging": diverging, "kind": kind, "quantiles": 0.5}
    table, _ = said(lambda: cvjax.summary(B, score=-B, chains=True, method=LINEAR, **options))
    read = pandas.read_csv(io.StringIO(table.to_csv()), index_col=0).astype(float)
    assert table.attrs["findings"] == ["divergences", "heavy_tail"]
    assert read["divergences"].all() and read["heavy_tail"].tolist() == [0, 0, 0, 1]


def mapped(coords, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()) * coords), obs=y)


def test_an_unknown_option_is_ours_and_a_models_own_coords_stay_its_own(float32):
    mcmc = sample(mapped, coords=np.arange(3.0), y=np.ones(3))
    for run in mcmc, NUTPIE, B[0], cvjax.interop.from_numpyro(mcmc):
        with pytest.raises(TypeError, match="`hdi` is not an option"):
            cvjax.summary(run, hdi=0.9)
    given = {"coords": np.arange(3.0), "y": np.ones(3), "method": LINEAR}
    trace = xarray.Dataset({"a": (("chain", "draw"), mcmc.get_samples(group_by_chain=True)["a"])})
    anything = trace, lambda y, **rest: mapped(y=y, **rest), given["y"]
    for run in (mcmc,), (trace, mapped), anything:
        options = {n: x for n, x in given.items() if n != "y" or run is not anything}
        table, _ = said(functools.partial(cvjax.summary, *run, **options))
        assert table.loc["a", "mean"] == pytest.approx(0.5, abs=1e-4)
