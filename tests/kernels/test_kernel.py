import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import cvjax
from cvjax import Kernel, kernels
from cvjax.kernels._stein import Points, autodiff_gram, radial_gram, stein_kernel
from tests import REFERENCE
from tests.helpers import (
    SMOOTH_MEANS,
    assert_calibrated,
    autoregression,
    cases,
    combined_value,
    normal,
    quick_jit,
    sample_of,
    smooth,
    unchecked,
)

FAMILIES = {
    "gaussian": kernels.Gaussian,
    "RQ": kernels.RationalQuadratic,
    "matern": kernels.Matern,
    "product": kernels.Product,
    "prodsim": kernels.SeparableProduct,
}


def base(settings):
    return FAMILIES[settings["kernel"]](*settings["parameters"])


def test_gram_matrices_and_bandwidth_match_zvcv(zvcv):
    x, s = np.array(zvcv["draws"]), np.array(zvcv["scores"])
    sample = sample_of(x[:4], x[:4], s[:4])
    for _, settings, expected in cases(zvcv, "stein_gram"):
        kernel = stein_kernel(base(settings), settings["stein_order"], sample)
        gram = quick_jit(lambda points, kernel=kernel: kernel(points, points))(
            kernel.points(sample)
        )
        np.testing.assert_allclose(gram.ravel(), expected, rtol=1e-8, err_msg=str(settings))
    [(_, _, expected)] = cases(zvcv, "median_bandwidth")
    np.testing.assert_allclose(kernels.median_heuristic(x[zvcv["repeated_rows"]]), expected[0])


def estimated_value(f, x, s, method, train):
    split = train and cvjax.Holdout(train)
    return cvjax.estimate(f, x, score=s, method=method, split=split).value


@unchecked
def test_estimates_match_zvcv(zvcv):
    for name, settings, expected in cases(zvcv, "control_functional", "semi_exact", "nystrom"):
        rows = zvcv["repeated_rows"] if settings.get("repeated_rows") else slice(None)
        f, x, s = (np.array(zvcv[field])[rows] for field in ("values", "draws", "scores"))
        method = Kernel(
            base(settings),
            settings["stein_order"],
            settings.get("order", 0),
            zvcv["landmarks"] if name == "nystrom" else None,
            one_in_denominator=settings.get("one_in_denominator", False),
        )
        # A compiled estimate is slow to build, for its error bar, which ZVCV does not have.
        solve = estimated_value if method.traits.compiles_itself else combined_value
        value = solve(f, x, s, method, train=settings.get("fit_on_first"))
        slack = 2e-3 if name == "nystrom" else 0
        np.testing.assert_allclose(value, expected, 1e-8, slack, err_msg=f"{name} {settings}")


@unchecked
def test_semi_exact_is_exact_on_the_gaussian_chain():
    chain = json.loads((REFERENCE / "gaussian_chain.json").read_text())
    x = np.array(chain["draws"])
    s = -x @ np.linalg.inv(chain["covariance"])
    np.testing.assert_allclose(kernels.median_heuristic(x), chain["expected"]["median_bandwidth"])
    method = Kernel(kernels.Gaussian(chain["expected"]["median_bandwidth"]), 1, order=2)
    f = np.c_[x[:, 0], x[:, 0] * x[:, 1]]
    result = cvjax.estimate(f, x, score=s, method=method)
    np.testing.assert_allclose(result.value, [0, chain["covariance"][0][1]], atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_closed_forms_match_autodiff(order):
    families = kernels.InverseMultiquadric(1.0), kernels.Matern(1.0, 3.5)
    ways = functools.partial(radial_gram, d=2), autodiff_gram
    grams = quick_jit(lambda *p: [[gram(k, order, *p) for k in families] for gram in ways])

    @given(st.integers(0, 10**6))
    def check(seed):
        x, s, y, t = np.random.default_rng(seed).normal(size=(4, 5, 2))
        np.testing.assert_allclose(*grams(Points(x, s), Points(y, t)), rtol=1e-7, atol=1e-9)

    check()


def test_matern_matches_scipy():
    u = np.sqrt(7) * 0.6 / 0.9
    expected = 2**-2.5 / special.gamma(3.5) * u**3.5 * special.kv(3.5, u)
    assert kernels.Matern(0.9, 3.5)(np.zeros(1), np.full(1, 0.6)) == pytest.approx(expected)


class Refitted(cvjax.AbstractMethod):
    method: cvjax.AbstractMethod

    def train(self, sample, key):
        return self.method.train(sample, key)


def test_one_factorisation_gives_what_refitting_does():
    f, x, s = normal()
    method = Kernel(kernels.Gaussian(2.0), order=1)
    options = {"score": s, "split": cvjax.CrossFit(7), "log_weights": 0.3 * x[:, 0]}
    fast, slow = (cvjax.estimate(f, x, method=m, **options) for m in (method, Refitted(method)))
    np.testing.assert_allclose([fast.value, fast.stderr], [slow.value, slow.stderr], rtol=1e-5)


@unchecked
def test_weights_only_say_which_draws_an_interpolant_sees():
    f, x, s = normal()
    method = Kernel(kernels.RationalQuadratic(1.0), 1)
    dropped = np.where(np.arange(200) < 50, -np.inf, 0)
    even, uneven = (
        cvjax.estimate(f, x, score=s, method=method, log_weights=w).value
        for w in (dropped, dropped + x[:, 0])
    )
    fewer = cvjax.estimate(f[50:], x[50:], score=s[50:], method=method).value
    np.testing.assert_allclose([even, uneven], [fewer, fewer], rtol=1e-7)


@pytest.mark.slow
def test_error_falls_faster_than_root_n():
    def error(n):
        x = np.random.default_rng(n).normal(size=(10, n))
        values = [cvjax.estimate(np.cos(z), z, score=-z, method=Kernel()).value for z in x]
        return np.sqrt(np.mean((np.array(values) - np.exp(-0.5)) ** 2))

    assert error(400) < error(25) / 4 / 3


@pytest.mark.slow
def test_a_list_picks_the_sensible_scale_and_works_on_new_draws():
    f, x, s = normal()
    method = Kernel([kernels.Gaussian(0.01), lambda x, y: jnp.exp(-(x - y) @ (x - y) / 9)], 1)
    cv = cvjax.fit(f, x, score=s, method=method)
    assert cv.details["kernel"].tolist() == [1, 1]
    f, x, s = normal(1)
    assert np.all((f - jax.vmap(cv)(x, s)).var(0) < f.var(0) / 10)


@pytest.mark.parametrize("landmarks", [None, 100])
def test_a_singular_matrix_is_sound_in_float32(float32, landmarks):
    x = np.random.default_rng(0).normal(size=(150, 2)).astype(np.float32).repeat(2, 0)
    method = Kernel(kernels.Gaussian(8.0), landmarks=landmarks)
    result = cvjax.estimate(smooth(x), x, score=-x, method=method)
    assert np.all(np.abs(result.value - SMOOTH_MEANS) < 4 * result.stderr)
    assert np.all(result.variance_reduction > 3)


@unchecked
@pytest.mark.slow
@pytest.mark.parametrize("rho", [0, 0.7])
def test_intervals_cover(rho):
    runs = autoregression(np.random.default_rng(0), (40, 2, 200, 3), rho)
    results = [cvjax.estimate(smooth(x), x, score=-x, chains=True, method=Kernel()) for x in runs]
    assert_calibrated(results, SMOOTH_MEANS, 0.88)


def test_discrepancy_is_the_mean_of_the_stein_kernel_and_sees_a_shift():
    _, x, s = normal()
    r = x[:, None] - x
    z = (r**2).sum(-1)
    along = ((s[:, None] - s) * r).sum(-1)
    gram = s @ s.T / (1 + z) ** 0.5 + (3 + along) / (1 + z) ** 1.5 - 3 * z / (1 + z) ** 2.5
    right = cvjax.stein_discrepancy(x, score=s)
    assert right == pytest.approx(np.sqrt(gram.mean()))
    assert cvjax.stein_discrepancy(x, score=s + 1) > 4 * right


def test_bad_settings_name_their_cause():
    f, x, s = normal()
    big = np.zeros(10**6)
    for call, message in [
        (lambda: Kernel(kernels.Matern(1.0, 1.5)), "too rough"),
        (lambda: kernels.Matern(1.0, 2.0), "`nu`"),
        (lambda: kernels.Gaussian(0.0), "`scale`"),
        (lambda: Kernel(kernels.Gaussian), "`kernel`"),
        (lambda: Kernel([]), "`kernel`"),
        (lambda: Kernel(ridge=-1), "`ridge`"),
        (lambda: cvjax.estimate(big, big, score=big, method=Kernel()), "landmarks"),
        (lambda: cvjax.estimate(f, x, score=s, method=Kernel(landmarks=[200])), "row 200"),
        (lambda: cvjax.estimate(f, x, score=s, method=Kernel(lambda x, y: x * y)), "scalar"),
        (lambda: cvjax.estimate(f, x, score=s, method=Kernel(lambda x, y: -x @ y, 1)), "definite"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("kernel", [None, kernels.Gaussian(2.0), kernels.Product(0.1, 2.0)])
def test_a_coordinate_that_never_moves_is_left_out(kernel):
    f, x, _ = normal()
    x[:, 1] = 0.0
    value = combined_value(f, x, np.array([0, 2, 0]) - x, Kernel(kernel, 1, ridge=1e-6))
    expected = combined_value(f, x[:, ::2], -x[:, ::2], Kernel(kernel, 1, ridge=1e-6))
    np.testing.assert_allclose(value, expected, atol=1e-4)
