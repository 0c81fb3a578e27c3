import jax.numpy as jnp
import numpy as np
import pytest

from cvjax._data.folds import Folds
from cvjax._fits.kriging import krige
from tests.helpers import quick_jit


def test_a_constant_does_not_leak_into_left_out_kernel_fits_in_float32(float32):
    x = np.random.default_rng(0).normal(size=512).astype(np.float32)
    gram = (1 + x[:, None] * x) * np.exp(-((x[:, None] - x) ** 2) / 100) - 0.99
    gram = gram @ gram.T / 512

    @quick_jit
    def refits(gram):
        ones = jnp.ones((512, 1))
        return krige(gram.copy, ones, ones, ones[:, 0] / 512, jnp.zeros(512)).refits(Folds(512, 8))

    errors, coefficients, misfit = refits(gram)
    assert max(abs(errors).max(), abs(coefficients - 1).max(), abs(misfit).max()) < 1e-3


@pytest.mark.parametrize("xp", [np, jnp])
def test_refits_are_the_fits_without_each_fold(xp):
    rng, folds = np.random.default_rng(0), Folds(43, 4)
    x, values, weights = rng.normal(size=43), rng.normal(size=(43, 2)), rng.uniform(size=43)
    gram, noise = np.exp(-((x[:, None] - x) ** 2)) * np.outer(*[np.exp(x)] * 2), 0.1 / weights
    trend = np.c_[np.ones(43), x]
    arrays = map(xp.asarray, (trend, values, weights, noise))
    found = krige(xp.asarray(np.triu(gram)).copy, *arrays).refits(folds)
    for fold, (start, stop) in enumerate(zip(folds.starts, folds.starts[1:])):
        kept = np.r_[:start, stop:43]
        matrix = (gram + np.diag(noise))[np.ix_(kept, kept)]
        system = np.block([[matrix, trend[kept]], [trend[kept].T, np.zeros((2, 2))]])
        solution = np.linalg.solve(system, np.r_[values[kept], np.zeros((2, 2))])
        errors = values - np.c_[gram[:, kept], trend] @ solution
        np.testing.assert_allclose(found.errors[start:stop], errors[start:stop], atol=1e-9)
        np.testing.assert_allclose(found.coefficients[fold], solution[-2:], atol=1e-9)
        np.testing.assert_allclose(found.misfit[fold], weights[kept] @ errors[kept], atol=1e-9)


def test_a_matrix_that_was_overwritten_is_built_again_for_a_larger_ridge():
    built, ones = [], np.ones((50, 1))

    def gram():
        built.append(np.ones((50, 50)) - 1e-12 * np.eye(50))
        return built[-1]

    fit = krige(gram, ones, 3 * ones, ones[:, 0] / 50, np.zeros(50))
    assert len(built) > 1 and np.shares_memory(fit.factor, built[-1])
    np.testing.assert_allclose(fit.coefficients, 3)
