"""Joint fits without each fold, against solving each of them from the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvjax._fits.kriging import krige
from cvjax._fits.partial import Dual, Primal, fit_jointly
from cvjax._runtime.arrays import map_padded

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
    shared = Primal(controls, weights, np.full(size, penalty) if penalty else None)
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
    features, active, ones = features.reshape(30, -1), np.arange(SIZE) % 7 > 0, xp.ones((SIZE, 1))
    kernel = features.T @ features
    kriging = krige(
        xp.asarray(kernel).copy, ones, ones[:, :0], active / SIZE, 0.1 * kernel.diagonal()
    )
    shared = Dual(kriging, FOLDS)
    dual, gamma = fit_jointly(
        shared, shared, xp.asarray(targets), xp.asarray(own), np.zeros((1, 3))
    )
    for fit in range(FOLDS + 1):
        rows = kept(fit) & active
        trend = np.r_[np.ones((1, SIZE)), own[0].reshape(3, -1)][:, rows]
        matrix = (kernel + 0.1 * np.diag(kernel.diagonal()))[np.ix_(rows, rows)]
        system = np.block([[matrix, trend.T], [trend, np.zeros((4, 4))]])
        expected = np.linalg.solve(system, np.r_[targets[0].ravel()[rows], np.zeros(4)])
        found = np.asarray(dual[0, fit, 0, 0])
        np.testing.assert_allclose(
            np.r_[found[rows], gamma[0, fit, 0, 0]], np.delete(expected, -4), atol=1e-7
        )
        assert not found[~rows].any()


def test_fits_of_different_sizes_share_one_loop_and_padding_changes_none():
    weights, controls, targets, own = problem(0, 9)
    penalties = np.array([[0, np.inf, 1.0], [np.inf, 0, 0]])
    items = [(controls[:p], own[:, :q], penalties[:c, :q]) for p, q, c in [(0, 3, 2), (9, 2, 1)]]
    calls = []

    def fit(item):
        calls.append(item)
        shared = Primal(item[0], weights)
        return fit_jointly(shared, shared, jnp.asarray(targets), *item[1:])

    expected = list(map(fit, items))
    found = map_padded(fit, jax.tree.map(jnp.asarray, items))
    assert len(calls) == len(items) + 1
    for padded, alone in zip(*map(jax.tree.leaves, (found, expected))):
        np.testing.assert_allclose(padded[tuple(map(slice, alone.shape))], alone, atol=1e-8)
