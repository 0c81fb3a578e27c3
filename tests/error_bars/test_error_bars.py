import numpy as np
import pytest
from scipy import stats

import cvjax
from cvjax._error_bars.student import student_quantile
from tests.helpers import (
    SMOOTH_MEANS,
    autoregression,
    coverage,
    normal,
    smooth,
    unchecked,
)


@pytest.mark.parametrize(
    "kind, split",
    [
        pytest.param(kind, split, marks=[] if quick == kind else pytest.mark.slow)
        for kind in ("independent", "correlated", "weighted")
        for split, quick in [
            (cvjax.Combined(), "independent"),
            (cvjax.Holdout(0.5), "weighted"),
            (cvjax.CrossFit(5), "correlated"),
        ]
    ],
)
@unchecked
def test_intervals_cover(kind, split):
    rng, results = np.random.default_rng(0), []
    for _ in range(250):
        x = autoregression(rng, (2, 1000, 3), 0.9 * (kind == "correlated"))
        log_weights = np.zeros((2, 1000))
        if kind == "weighted":
            log_weights = 0.5 * (x**2 - (1.5 * x + 0.5) ** 2).sum(-1)
            x = 1.5 * x + 0.5
        options = {"chains": True, "split": split, "log_weights": log_weights}
        results.append(
            cvjax.estimate(smooth(x), x, score=-x, method=cvjax.Polynomial(2), **options)
        )
    assert 0.90 <= coverage(results, SMOOTH_MEANS) <= 0.99
    error = np.mean([(result.plain - SMOOTH_MEANS) ** 2 for result in results], 0)
    claimed = np.mean([result.plain_stderr**2 for result in results], 0)
    np.testing.assert_allclose(claimed, error, rtol=0.3)


@unchecked
@pytest.mark.slow
def test_intervals_cover_when_the_fit_is_most_of_the_error():
    samples = (normal(seed, n=80) for seed in range(200))
    results = [cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(4)) for f, x, s in samples]
    value, stderr, low, high = np.array(
        [(r.value, r.stderr, *r.interval(0.95)) for r in results]
    ).swapaxes(0, 1)
    assert coverage(results, SMOOTH_MEANS) >= 0.9
    # A few runs extrapolate wildly and say so. They would rule a mean of the errors.
    real = np.sqrt(np.mean((value - SMOOTH_MEANS) ** 2, 0))
    assert np.all(np.median(stderr, 0) <= 2 * real)
    assert np.all(np.median(high - low, 0) <= 16 * real)


def test_chains_that_differ_a_little_widen_the_error():
    x = np.random.default_rng(0).normal(size=(4, 1000, 1))
    f = x[..., 0] + np.array([[-0.15], [0.15], [-0.15], [0.15]])
    result = cvjax.estimate(f, x, method=cvjax.Polynomial(0), chains=True)
    np.testing.assert_allclose(result.plain_stderr, f.mean(1).std(ddof=1) / 2, rtol=0.2)


def test_student_quantile_matches_scipy():
    dof = np.array([1, 2.5, 7, 100, 1e5])
    for level in (0.5, 0.95, 0.999):
        expected = stats.t.ppf((1 + level) / 2, dof)
        np.testing.assert_allclose(student_quantile(level, dof), expected, rtol=3e-3)
