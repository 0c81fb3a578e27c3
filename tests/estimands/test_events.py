"""Events in a summary, whose boundaries are found by calling their function."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cvjax
from cvjax._inputs.boundaries import find_margins
from cvjax._inputs.source import read_source

X = np.random.default_rng(0).normal(size=(1000, 3))


def gaussian(v):
    return -v @ v / 2


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_a_plane_among_many_variables_is_found_exactly(seed):
    rng = np.random.default_rng(seed)
    x, normal = rng.normal(size=(300, 30)), rng.normal(size=30) * (rng.random(30) < 0.2)
    normal[seed % 30] = 1
    found = find_margins(
        lambda v: 1.0 * (jnp.tanh(v @ normal) > 0.2)[None], read_source(x, score=-x)
    )
    margins = np.array([found.function(v)[0] for v in x[:5]])
    ratios = margins / (x[:5] @ normal - np.arctanh(0.2))
    assert found.misses < 1e-6 and ratios.min() > 0 and np.ptp(ratios) < 1e-3 * ratios.min()


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_events_of_each_shape_are_right_and_gain():
    events = {
        "threshold": (lambda v: v[0] > 2, stats.norm.sf(2)),
        "contrast": (
            lambda v: jnp.exp(v[0]) > 2 * jnp.exp(v[1]),
            stats.norm.sf(np.log(2) / 2**0.5),
        ),
        "ball": (lambda v: v @ v < 2, stats.chi2(3).cdf(2)),
        "NaN": (lambda v: jnp.log(v[2]) > 0, stats.norm.sf(1)),
    }
    derived, truths = (
        {n: x[0] for n, x in events.items()},
        np.array([x[1] for x in events.values()]),
    )
    table = cvjax.summary(X, gaussian, derived=derived, var_names=list(derived))
    assert np.all(abs(table["mean"] - truths) < 4 * table["mcse_mean"])
    assert np.all(abs(table["sd"] - (truths - truths**2) ** 0.5) < 4 * table["mcse_sd"])
    assert table["variance_reduction"].min() > 100 and (table["tail_k"] == 0).all()


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_a_condition_that_no_draw_breaks_is_allowed_for_and_an_ignored_draw_may_be_nan():
    x, logs = X.copy(), np.zeros(len(X))
    x[3], logs[3], edge = np.nan, -np.inf, X[X[:, 0] > 0, 1].max() + 0.01
    derived = {"both": lambda v: (v[0] > 0) & (v[1] < edge)}
    row = cvjax.summary(x, gaussian, log_weights=logs, derived=derived, var_names="both").iloc[0]
    assert abs(row["mean"] - stats.norm.cdf(edge) / 2) < 2 * row["mcse_mean"] < 0.005


@pytest.mark.filterwarnings("ignore::cvjax.TailWarning")
def test_a_threshold_far_below_the_mean_and_a_slight_bend_are_covered(float32):
    x = X[:, :2].astype(np.float32)
    run = cvjax.interop.Run({"s": np.exp(5 * x[:, 0]), "x": x}, draws=x, score=-x)
    derived = {
        "small": lambda d: d["s"] < np.exp(-7.5),
        "bent": lambda d: d["x"][0] > 1 + 2e-4 * d["x"][1] ** 2,
    }
    truths = stats.norm.cdf(-1.5), stats.norm.expect(lambda y: stats.norm.sf(1 + 2e-4 * y**2))
    table = cvjax.summary(run, derived=derived, var_names=list(derived))
    assert np.all(abs(table["mean"] - np.array(truths)) < 4 * table["mcse_mean"])
    assert table["variance_reduction"].min() > 100
