"""Joint fits without each fold, against solving each of them from the start."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvjax._fits.partial import Dual, Primal, fit_jointly

FOLDS, LENGTH = 4, 12
SIZE = FOLDS * LENGTH


def problem(seed, shared):
    rng = np.random.default_rng(seed)
    weights = rng.random((FOLDS, LENGTH)) * (rng.random((FOLDS, LENGTH)) > 0.1)
    shapes = (shared,), (2, 1), (2, 3)
    return weights / weights.sum(), *(rng.normal(size=(*s, FOLDS, LENGTH)) for s in shapes)


def kept(fit):
    return np.arange(SIZE) // LENGTH != fit


@given(st.integers(0, 10**6), st.sampled_from([0, 3, 20]), st.sampled_from([0.0, 2.0]))
def test_each_fit_is_the_ridge_regression_on_the_other_folds(seed, size, penalty):
    weights, controls, targets, own = problem(seed, size)
    shared = Primal(controls, weights, penalty)
    beta, gamma = fit_jointly(shared, shared, targets, own, np.array([[0, np.inf, 0]]))
    w, flat = weights.ravel(), controls.reshape(size, SIZE)
    for fit in range(FOLDS + 1):
        design = np.r_[np.ones((1, SIZE)), flat, own[1, ::2].reshape(2, -1)]
        ridge = np.diag(np.r_[0, penalty * (w @ w) * (flat**2 @ w), 0, 0])
        weighted = design * w * kept(fit)
        expected = np.linalg.solve(weighted @ design.T + ridge, weighted @ targets[1].ravel())
        found = np.r_[shared.as_given(beta[0, :, 1])[fit, 0], gamma[0, fit, 1, 0, ::2]]
        np.testing.assert_allclose(found, expected[1:], atol=1e-6)
        assert gamma[0, fit, 1, 0, 1] == 0


@pytest.mark.parametrize("xp", [np, jnp])
def test_each_fit_is_the_kernel_regression_on_the_other_folds(xp):
    _, features, targets, own = problem(0, 30)
    features, weights = features.reshape(30, -1), np.full((FOLDS, LENGTH), 1 / SIZE)
    kernel = features.T @ features
    shared = Dual(xp.asarray(kernel), xp.asarray(weights), 0.1)
    dual, gamma = fit_jointly(
        shared, shared, xp.asarray(targets), xp.asarray(own), np.zeros((1, 3))
    )
    for fit in range(FOLDS + 1):
        rows = kept(fit)
        trend = np.r_[np.ones((1, SIZE)), own[0].reshape(3, -1)][:, rows]
        matrix = (kernel + 0.1 * np.diag(kernel.diagonal()))[np.ix_(rows, rows)]
        system = np.block([[matrix, trend.T], [trend, np.zeros((4, 4))]])
        expected = np.linalg.solve(system, np.r_[targets[0].ravel()[rows], np.zeros(4)])
        found = np.asarray(dual[0, fit, 0, 0])
        np.testing.assert_allclose(
            np.r_[found[rows], gamma[0, fit, 0, 0]], np.delete(expected, -4), atol=1e-7
        )
        assert not found[~rows].any()
