import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvjax
from benchmarks.workloads import log_gamma, numpy_design
from cvjax._bases.polynomial import polynomial_basis
from cvjax._bases.terms import terms_up_to
from tests.helpers import cases, normal, quick_jit


def test_matches_zvcv(zvcv):
    for name, settings, expected in cases(zvcv, "polynomial", "log_polynomial"):
        log = name == "log_polynomial"
        fit = cvjax.LeastSquares(settings.get("intercept", True))
        result = (cvjax.estimate_log if log else cvjax.estimate)(
            zvcv["log_values" if log else "values"],
            zvcv["draws"],
            score=zvcv["scores"],
            method=cvjax.Polynomial(settings["order"], fit, settings.get("subset")),
            split=cvjax.Holdout(settings["fit_on_first"]) if "fit_on_first" in settings else None,
            log_weights=zvcv["log_weights"] if settings.get("weighted") else None,
        )
        np.testing.assert_allclose(result.value, expected, rtol=1e-10, err_msg=str(settings))


def test_closed_form_is_the_stein_operator():
    f, x, s = log_gamma(20, 3, 1)
    sample = cvjax.Sample(x, s, f, np.full(20, 0.05), (), np.zeros(3), np.zeros(1), np.ones(1))

    def monomials(x):
        return jnp.stack([jnp.prod(x[np.array(term)]) for term in terms_up_to(3, 4)[1:]])

    expected = quick_jit(jax.vmap(cvjax.stein_operator(monomials)))(x, s)
    found = quick_jit(lambda sample: polynomial_basis(sample, 4, None, "monomial")(sample).T)(
        sample
    )
    np.testing.assert_allclose(found / found.std(0), expected / expected.std(0), atol=1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_exact_on_gaussians(x64):
    @given(st.integers(0, 1000), st.sampled_from([0, 0.99]), st.sampled_from([0, 1, 3]))
    def check(seed, rho, decades):
        rng = np.random.default_rng(seed)
        scales = rng.permutation(np.logspace(-decades, decades, 5))
        factor = np.linalg.cholesky((1 - rho) * np.eye(5) + rho)
        white = rng.normal(size=(600, 5))
        u = white @ factor.T
        f = np.c_[u, u**2, u[:, 0] * u[:, 1], u**3, u[:, 0] * u[:, 2] * u[:, 4]]
        truth = np.r_[np.zeros(5), np.ones(5), rho, np.zeros(6)]
        score = -white @ np.linalg.inv(factor) / scales
        result = cvjax.estimate(f, (u + 2) * scales, score=score, method=cvjax.Polynomial(3))
        assert result.value.dtype == (np.float64 if x64 else np.float32)
        assert np.all(np.abs(result.value - truth) < (1e-9 if x64 else 1e-4 * f.std(0)))

    with jax.enable_x64(x64):
        check()


def test_many_blocks_of_rows_match_numpy():
    f, x, s = log_gamma(50_003, 8, 2)
    design = np.c_[np.ones(len(x)), numpy_design(x, s, 2)]
    result = cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(2))
    np.testing.assert_allclose(result.value, np.linalg.lstsq(design, f)[0][0], rtol=1e-10)


def test_cross_fit_matches_refits():
    f, x, s = normal()
    design, corrected = np.c_[np.ones(200), numpy_design(x, s, 2)], []
    for fold in np.split(np.arange(200), 4):
        beta = np.linalg.lstsq(np.delete(design, fold, 0), np.delete(f, fold, 0))[0]
        corrected.append(f[fold] - design[fold, 1:] @ beta[1:])
    result = cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(2), split=cvjax.CrossFit(4))
    np.testing.assert_allclose(result.value, np.mean(corrected, (0, 1)), rtol=1e-10)


def test_scores_outside_the_subset_may_be_nan():
    f, x, s = normal()
    method = cvjax.Polynomial(2, subset=[0, 2])
    expected = cvjax.estimate(f, x, score=s, method=method).value
    s[:, 1] = np.nan
    np.testing.assert_array_equal(cvjax.estimate(f, x, score=s, method=method).value, expected)


def test_order_zero_is_the_plain_mean_and_needs_no_score():
    f, x, _ = normal()
    result = cvjax.estimate(f, x, method=cvjax.Polynomial(0))
    np.testing.assert_allclose(result.value, f.mean(0))
    np.testing.assert_allclose(result.variance_reduction, 1)


def test_fitted_control_variate_works_on_new_draws():
    _, x, s = normal()
    f = lambda x: {"square": x[0] ** 2, "both": x[:2]}  # noqa: E731
    cv = cvjax.fit(f, x, score=s, method=cvjax.Polynomial(2))
    new = np.array([0.3, -2.0, 1.0])
    np.testing.assert_allclose(new[0] ** 2 - cv(new, -new)["square"], 1)
    np.testing.assert_allclose(quick_jit(jax.vmap(cv))(x, s)["both"], x[:, :2], atol=1e-10)
    for arguments, message in [((new,), "score"), ((x, s), "vmap"), ((new * np.nan, new), "NaN")]:
        with pytest.raises(ValueError, match=message):
            cv(*arguments)
