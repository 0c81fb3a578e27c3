"""Quantities that never vary in the draws: events that none showed, and true constants."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cvjax
from tests.api.test_sampling import KEY, autoregression
from tests.helpers import said

LINEAR, X = cvjax.Polynomial(1), np.random.default_rng(0).normal(size=(2, 200, 3))


def f(x):
    return {"loss": 1e6 * jnp.maximum(x[0] - 3.6, 0), "one": jnp.ones(()), "zero": 0 * x[1]}


def test_an_unseen_loss_is_rare_and_a_constant_is_not():
    truth = 1e6 * (stats.norm.pdf(3.6) - 3.6 * stats.norm.sf(3.6))
    options = {"score": -X, "chains": True, "method": LINEAR}
    result, [first] = said(lambda: cvjax.estimate(f, X, **options))
    table, [second] = said(lambda: cvjax.summary(X, derived=f, **options))
    for errors, message in (result.stderr, first), (table["mcse_mean"], second):
        assert "loss" in message and "rare" in message and "zero" not in message
        assert errors["loss"] > truth and errors["one"] == errors["zero"] == 0


def test_sampling_does_not_stop_before_it_is_seen():
    arguments = f, autoregression(), X[:, 0], lambda x: -x @ x / 2
    options = {"stderr": 1e5, "max_draws": 400, "method": LINEAR, "key": KEY}
    with pytest.warns(cvjax.SampleWarning, match="rare|not reached"):
        assert not cvjax.sample_until(*arguments, **options).reached
