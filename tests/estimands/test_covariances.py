import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import cvjax
from tests.helpers import quick_jit, unchecked

MIX = np.array([[1, 0, 0], [0.6, 0.8, 0], [0.3, -0.3, 0.9]])
QUADRATIC = cvjax.Polynomial(2)


def gaussian(n=400, offset=0.0, unit=1.0):
    z = np.random.default_rng(0).normal(size=(n, 3))
    return offset + unit * z @ MIX.T, -z @ np.linalg.inv(MIX) / unit


def skewed(seed):
    gammas = np.random.default_rng(seed).gamma(4, size=(1000, 3))
    return np.log(gammas) @ MIX.T, (4 - gammas) @ np.linalg.inv(MIX)


def correlations(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


@pytest.mark.parametrize("offset, unit", [(0, 1), (1e7, 1), (0, 1e-30)])
def test_those_of_a_gaussian_are_exact_and_the_plain_ones_are_numpys(offset, unit, float32):
    x, s = gaussian(offset=offset, unit=unit)
    posterior = cvjax.Posterior(x / unit, score=s * unit, method=QUADRATIC)
    covariance, correlation = posterior.covariance(x), posterior.correlation(x)
    np.testing.assert_allclose(covariance.value / unit**2, MIX @ MIX.T, atol=1e-4)
    np.testing.assert_allclose(covariance.plain / unit**2, np.cov(x.T / unit, ddof=0), atol=1e-4)
    np.testing.assert_allclose(correlation.value, correlations(MIX @ MIX.T), atol=1e-4)
    np.testing.assert_allclose(correlation.plain, np.corrcoef(x.T / unit), atol=1e-4)
    assert (np.diagonal(correlation.value) == 1).all() and not np.diagonal(correlation.stderr).any()


def test_a_pytree_gives_a_tree_of_trees():
    x, s = gaussian()
    found = cvjax.Posterior(x, score=s, method=QUADRATIC).covariance(
        lambda x: {"a": x[0], "b": jnp.stack([x[1:], 2 * x[1:], 3 * x[1:]])}
    )
    truth, factors = MIX @ MIX.T, np.arange(1, 4)[:, None]
    np.testing.assert_allclose(found.value["a"]["b"], factors * truth[0, 1:], atol=1e-9)
    np.testing.assert_allclose(found.value["b"]["b"][0, :, 2], 3 * truth[1:, 1:], atol=1e-9)


@unchecked
def test_the_error_bars_cover():
    truth, rows = special.polygamma(1, 4) * MIX @ MIX.T, []
    for seed in range(40):
        x, s = skewed(seed)
        posterior = cvjax.Posterior(x, score=s, method=QUADRATIC)
        for found, true in (
            (posterior.covariance(x), truth),
            (posterior.correlation(x), correlations(truth)),
        ):
            pairs = (found.value, found.stderr), (found.plain, found.plain_stderr)
            rows.append([((a - true) / (b + np.eye(3)))[np.triu_indices(3, 1)] for a, b in pairs])
    spread = np.sqrt(np.mean(np.square(rows).reshape(40, 2, 2, 3), (0, 3)))
    assert ((spread > 0.6) & (spread < 1.25)).all(), spread


def test_a_constant_has_no_correlation_and_no_covariance():
    x, s = gaussian()
    posterior, values = cvjax.Posterior(x, score=s, method=QUADRATIC), np.c_[x[:, 0], 0 * x[:, 0]]
    np.testing.assert_allclose(posterior.covariance(values).value, [[1, 0], [0, 0]], atol=1e-9)
    with pytest.raises(ValueError, match=r"f\[1\] is the same at every draw"):
        posterior.correlation(values)


def test_too_many_pairs_are_refused():
    x, s = gaussian()
    with pytest.raises(ValueError, match="would need"):
        cvjax.Posterior(x, score=s).covariance(np.tile(x, 20_000))


@pytest.mark.slow
def test_a_covariance_has_the_derivative_of_the_truth():
    x = np.random.default_rng(0).normal(size=(2000, 2))

    def variance(t):
        posterior = cvjax.Posterior(x, lambda x: -x @ x / 2 / t, method=cvjax.Polynomial(4))
        return posterior.covariance(lambda x: x).value[0, 0]

    assert quick_jit(jax.grad(variance))(1.0) == pytest.approx(1, abs=1e-3)
