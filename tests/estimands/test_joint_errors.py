"""Errors of functions of several means, which need their joint covariance."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cvjax
from benchmarks.workloads import sample_of
from cvjax._error_bars.residuals import linear_combination
from tests.helpers import autoregression, normal, said, unchecked

LINEAR = cvjax.Polynomial(1)
FACTORS = st.floats(0.1, 5) | st.floats(-5, -0.1)


@pytest.mark.parametrize("split", [cvjax.CrossFit(), cvjax.Combined(), cvjax.Holdout()], ids=repr)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(a=FACTORS, b=FACTORS)
def test_a_combination_has_the_error_that_it_would_have_as_one_integrand(split, a, b):
    f, x, s = normal()
    sample = sample_of(np.c_[f, f @ [a, b]], x, s)
    mean, scale = split.run(LINEAR, sample, None)[0], sample.scale
    found = linear_combination(mean, np.array([[0, 1]]), (scale[:2] * [a, b] / scale[2])[None])
    for name in "value", "variance", "dof":
        np.testing.assert_allclose(getattr(found, name)[0], getattr(mean, name)[2], rtol=1e-6)


@unchecked
@pytest.mark.repeats
def test_the_error_of_an_sd_is_calibrated_where_the_mean_is_noisy():
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(150):
        x = autoregression(rng, (400, 1), 0.7)
        table = cvjax.summary(x, score=-x, derived={"y": np.tanh(x[:, 0] + 0.5)}, method=LINEAR)
        rows.append(table.loc["y", ["sd", "mcse_sd", "plain_sd", "plain_mcse_sd"]])
    first, second = (stats.norm.expect(lambda x, n=n: np.tanh(x + 0.5) ** n) for n in (1, 2))
    values, errors = np.array(rows).reshape(-1, 2, 2).T
    ratios = np.mean(errors**2, 1) / np.mean((values - (second - first**2) ** 0.5) ** 2, 1)
    assert np.all((ratios > 0.75) & (ratios < 1.5)), ratios


class Doubtful(cvjax.AbstractSplit):
    def run(self, method, sample, key):
        mean, report = cvjax.CrossFit().run(method, sample, key)
        return dataclasses.replace(mean, variance=100 * mean.variance), report


@unchecked
def test_a_users_split_has_its_say_in_the_error_of_an_sd():
    x = normal(d=1)[1]
    ours, theirs = (
        cvjax.summary(x, score=-x, method=LINEAR, split=split)["mcse_sd"].item()
        for split in (cvjax.CrossFit(), Doubtful())
    )
    assert theirs == pytest.approx(10 * ours, rel=0.1)


def test_an_event_that_no_draw_shows_has_an_sd_that_covers():
    x = np.random.default_rng(0).normal(size=(500, 1))
    options = {"derived": {"p": lambda v: v[0] > 3.2}, "method": LINEAR}
    row = said(lambda: cvjax.summary(x, score=-x, **options))[0].loc["p"]
    assert row["sd"] == 0 and stats.norm.sf(3.2) ** 0.5 < 2 * row["mcse_sd"] < 0.2


@unchecked
def test_a_sensitivity_keeps_its_gain_far_from_zero():
    x = np.log(np.random.default_rng(0).gamma(3, size=(300, 1)))
    near, far = (
        cvjax.sensitivity(
            lambda v, c=c: jnp.sin(v[0]) + c, x, lambda v, a: a * v[0] - jnp.exp(v[0]), 3.0
        )
        for c in (0.0, 1e4)
    )
    np.testing.assert_allclose([far.value, far.stderr], [near.value, near.stderr], rtol=1e-3)
