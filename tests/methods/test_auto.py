import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import cvjax
from benchmarks import families
from cvjax._api import stages
from cvjax._data.folds import Folds
from cvjax._families.design import seen_by_fits
from cvjax._methods.stack import convex_weights
from cvjax._runtime import limits
from tests.helpers import (
    SMOOTH_MEANS,
    assert_calibrated,
    coverage,
    normal,
    quick_jit,
    sample_of,
    smooth,
    true_gain,
    unchecked,
)


def bump(rng):
    x = rng.normal(size=(200, 3))
    f = np.c_[np.exp(-(x**2).sum(1) / 2), np.cos(x[:, 0]) * np.tanh(x[:, 1]) ** 2]
    return f, x, -x, [2**-1.5, np.exp(-0.5) * stats.norm.expect(lambda y: np.tanh(y) ** 2)]


def banana(rng):
    a, b = rng.normal(size=(2, 200))
    return (
        np.c_[(b + a**2) ** 2, np.cos(a)],
        np.c_[a, b + a**2],
        np.c_[2 * a * b - a, -b],
        [4, np.exp(-0.5)],
    )


def curve(rng):
    x = rng.normal(size=(300, 25)) + 0.3 * rng.normal(size=(300, 1))
    u, score = x.sum(1) / (25 * 3.25) ** 0.5, 0.09 * x.sum(1, keepdims=True) / 3.25 - x
    return np.c_[np.sin(2 * u), np.tanh(2 * u)], x, score, [0, 0]


def skewed(rng):
    g = rng.gamma(4.0, size=(150, 100))
    return np.log(g[:, :4]), np.log(g), 4 - g, special.digamma(4)


def hierarchy(rng, n=400, d=24, sd=0.2):
    """Effects whose sd is exp(h), for h with that `sd`."""
    h, z = sd * rng.normal(size=(n, 1)), rng.normal(size=(n, d))
    score = np.c_[(z**2 - 1).sum(1) - h[:, 0] / sd**2, -z * np.exp(-h)]
    x = np.c_[h, z * np.exp(h)]
    return np.c_[np.exp(h), x[:, 1:4] ** 2], x, score, np.exp(sd**2 * np.array([0.5, 2, 2, 2]))


@functools.cache
def repeated(target):
    runs = [target(np.random.default_rng(seed)) for seed in range(20)]
    return [cvjax.estimate(f, x, score=s) for f, x, s, _ in runs], runs[0][3]


@unchecked
@pytest.mark.parametrize(
    "target, gain", [(bump, 400), (banana, 3e5), (curve, 700), (skewed, 5e5), (hierarchy, 8)]
)
def test_the_default_gains_and_covers(target, gain):
    results, truth = repeated(target)
    assert coverage(results, truth) >= 0.9
    assert stats.gmean(np.minimum(true_gain(results, truth), 1e6)) > gain
    np.testing.assert_allclose(sum(results[0].members.values()), 1)
    assert "carried by" in str(results[0]) and "%" in str(results[0])


@unchecked
@pytest.mark.parametrize("target", [curve, hierarchy, skewed])
def test_the_defaults_errors_are_of_the_right_size(target):
    assert_calibrated(*repeated(target))


MIXING = np.eye(40) + np.random.default_rng(0).normal(size=(40, 40)) / 10
UNMIXING = np.linalg.inv(MIXING)


def mixed_log_gamma(x):
    y = UNMIXING @ x
    return jnp.sum(20 * y - jnp.exp(y))


def mixed_draws(seed):
    return np.log(np.random.default_rng(seed).gamma(20.0, size=(200, 40))) @ MIXING.T


MIXED_MEANS = MIXING[:6].sum(1) * special.digamma(20)


@unchecked
def test_derivatives_gain_where_draws_are_few():
    runs = list(map(mixed_draws, range(8)))
    results = [cvjax.estimate(lambda x: x[:6], x, mixed_log_gamma) for x in runs]
    from_values = [cvjax.estimate(x[:, :6], x, mixed_log_gamma) for x in runs]
    assert stats.gmean(true_gain(results, MIXED_MEANS) / true_gain(from_values, MIXED_MEANS)) > 100
    assert_calibrated(results, MIXED_MEANS)


@jax.custom_vjp
def opaque(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


opaque.defvjp(lambda x: (opaque(x),) * 2, lambda value, slope: (value * slope,))


def test_a_model_with_first_derivatives_alone_loses_only_the_rest(monkeypatch):
    x = np.log(np.random.default_rng(0).gamma(3.0, size=(200, 2)))
    result = cvjax.estimate(jnp.tanh, x, lambda x: jnp.sum(3 * x - opaque(x)))
    monkeypatch.setattr(stages, "find_curvature", lambda *_: None)
    expected = cvjax.estimate(jnp.tanh, x, lambda x: jnp.sum(3 * x - jnp.exp(x)))
    np.testing.assert_allclose(result.value, expected.value, rtol=1e-6)


@unchecked
@pytest.mark.parametrize("name, truth", [("kinks", 2), ("hole", 55)])
def test_derivatives_cause_no_bias_where_they_are_of_no_use(name, truth):
    rng = np.random.default_rng(0)
    # In the hole, which is where the mean of the draws lies, the derivatives are NaN.
    sizes = (
        rng.exponential(size=(3000, 21)) if name == "kinks" else 1 + rng.gamma(6.0, size=(3000, 21))
    )

    def logdensity(x):
        return jnp.sum(-jnp.abs(x) + (0 if name == "kinks" else 5 * jnp.log(jnp.abs(x) - 1)))

    result = cvjax.estimate(
        lambda x: x[:4] ** 2, rng.choice([-1, 1], sizes.shape) * sizes, logdensity
    )
    assert np.all(np.abs(result.value - truth) < 4 * result.stderr)
    assert stats.gmean(result.variance_reduction) > 10


def funnel(rng):
    """Eight effects with an exponential scale, whose scores have no variance."""
    scale, z = rng.exponential(size=(2000, 1)), rng.normal(size=(2000, 8))
    mean = rng.normal(size=(2000, 1))
    pulls = z.sum(1, keepdims=True) / scale - mean, (z**2 - 1).sum(1, keepdims=True) + 1 - scale
    return (
        np.c_[mean, scale],
        np.c_[mean, np.log(scale), mean + scale * z],
        np.c_[*pulls, -z / scale],
    )


def test_exact_draws_from_a_funnel_keep_their_gain_and_raise_no_warning():
    """One draw deep in the neck throws a member far off, which only its own fold can show."""
    runs = (funnel(np.random.default_rng(seed)) for seed in range(6))
    results = [cvjax.estimate(f, x, score=s) for f, x, s in runs]
    assert true_gain(results, [0, 1]).min() > 2 and coverage(results, [0, 1]) > 0.8


def test_stored_scores_in_a_funnel_with_data_gain_more_than_a_quadratic():
    """The exact field varies with the square of the scale. By symmetry the means are 0."""
    runs = [families.funnel(np.random.default_rng(seed)) for seed in range(10)]
    ours = [cvjax.estimate(**run) for run in runs]
    quadratic = [cvjax.estimate(**run, method=cvjax.Polynomial(2), fallback=False) for run in runs]
    assert (true_gain(ours, 0) > true_gain(quadratic, 0)).all() and coverage(ours, 0) > 0.8


def test_a_wide_funnel_is_covered():
    _, x, s, _ = hierarchy(np.random.default_rng(0), 1000, 21, sd=1.0)
    result = cvjax.estimate(x[:, 0], x, score=s)
    assert abs(result.value) < 3 * result.stderr


def test_scores_that_level_off_are_covered():
    """The sd of the others falls from 2.5 to 1 along u, and no further: u is a log dispersion."""
    rng = np.random.default_rng(0)
    u, z = np.log(rng.exponential(size=(4000, 1))), rng.normal(size=(4000, 4))
    share = special.expit(3 * u)
    sd = 1 + 1.5 * share
    slope = 1 - np.exp(u) + (z**2 - 1).sum(1, keepdims=True) * 4.5 * share * (1 - share) / sd
    result = cvjax.estimate(u[:, 0], np.c_[u, sd * z], score=np.c_[slope, -z / sd])
    assert abs(result.value + np.euler_gamma) < 3 * result.stderr


def test_a_bounded_curve_in_a_long_tail_is_covered_in_many_dimensions():
    """A quartic fits the cosine at every draw, and misses it beyond. Its intervals covered half."""
    runs = (families.skewed(np.random.default_rng(seed), 24, 6) for seed in range(100, 108))
    results = [cvjax.estimate(**run) for run in runs]
    assert coverage(results, special.gamma(2 + 1j).real) > 0.85


def test_no_quantity_affects_another():
    f, x, s, _ = hierarchy(np.random.default_rng(0), 300, 21)
    alone = cvjax.estimate(f[:, 1], x, score=s)
    crowd = cvjax.estimate(np.c_[np.zeros((300, 20)), f[:, ::-1], np.sin(x)], x, score=s)
    np.testing.assert_allclose(
        [crowd.value[22], crowd.stderr[22]], [alone.value, alone.stderr], 1e-6
    )


@unchecked
def test_sixth_moments_of_one_coordinate_are_exact_and_others_get_a_wide_interval():
    draws = np.random.default_rng(0).normal(size=(25, 200, 3))
    results = [cvjax.estimate(np.c_[x[:, 0], x.sum(1)] ** 6, x, score=-x) for x in draws]
    low, high = np.array([r.interval() for r in results])[..., 1].T
    assert true_gain(results, [15, 405])[0] > 1e6 and np.mean((low < 405) & (high > 405)) >= 0.8


@pytest.mark.slow
def test_default_does_no_harm_where_nothing_can_be_gained():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 200, 2))
    results = [cvjax.estimate(f, x, score=-x) for f in noise for x in [rng.normal(size=(200, 3))]]
    assert true_gain(results, 0).mean() > 1 / 1.1


def test_default_is_exact_for_polynomials_and_constants():
    _, x, s = normal()
    result = cvjax.estimate(np.c_[x[:, 0] * x[:, 1] + x[:, 2] ** 2, 0 * x[:, 0] + 7], x, score=s)
    np.testing.assert_allclose(result.value, [1, 7], atol=1e-7)


def test_a_weight_near_underflow_costs_the_kernels_nothing():
    f, x, s, _ = bump(np.random.default_rng(0))
    tiny, none = (
        cvjax.estimate(f, x, score=s, log_weights=np.r_[log, np.zeros(199)]) for log in (-715, -60)
    )
    np.testing.assert_allclose(tiny.stderr, none.stderr, 0.01)
    assert tiny.members["narrow kernel"][0] > 0.5


def test_a_long_run_is_thinned_by_its_weights(float32):
    x = np.random.default_rng(0).normal(size=(16384, 2)).astype(np.float32)
    logs = np.where(np.arange(16384) % 2, 0, -np.inf)
    result = cvjax.estimate(np.cos(x[:, 0]), x, score=-x, log_weights=logs)
    assert abs(result.value - np.exp(-0.5)) < 4 * result.stderr < 3e-5


@unchecked
def test_a_fit_to_a_thinned_run_does_no_harm_at_the_draws_that_it_did_not_see():
    x = np.random.default_rng(0).normal(size=(20_000, 1))
    seen = np.isin(x, seen_by_fits(sample_of(x, x, -x), Folds(len(x), 16)).draws)
    x[np.flatnonzero(~seen)[::3000]] = 30
    result = cvjax.estimate(np.cos(x), x, score=-x, fallback=False)
    assert abs(result.value - np.exp(-0.5)) < 4 * result.plain_stderr
    assert result.stderr < 2 * result.plain_stderr


def test_too_many_folds_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "_memory_limit", lambda: 2**31)
    x = np.random.default_rng(0).normal(size=(20_000, 1))
    with pytest.raises(ValueError, match="GB.*fewer `folds`"):
        cvjax.estimate(x, x, score=-x, split=cvjax.CrossFit(20_000))


@pytest.mark.slow
@unchecked
def test_many_draws_integrands_and_weights_in_float32(float32):
    rng = np.random.default_rng(0)
    x = 1.2 * rng.normal(size=(9001, 2)).astype(np.float32)
    x[:, 1] = 4.0
    frequencies = np.linspace(0.2, 2, 50, dtype=np.float32)
    log_weights = -(x[:, 0] ** 2) / 2 * (1 - 1 / 1.44)
    result = cvjax.estimate(np.cos(x[:, :1] * frequencies), x, score=-x, log_weights=log_weights)
    assert np.all(np.abs(result.value - np.exp(-(frequencies**2) / 2)) < 5 * result.stderr)
    assert np.all(result.variance_reduction > 100)


def test_few_draws_in_many_dimensions():
    x = np.random.default_rng(0).normal(size=(1, 40, 300))
    result = cvjax.estimate(x[..., 7] ** 2, x, score=-x, chains=True)
    np.testing.assert_allclose(result.value, 1, atol=1e-6)


def log_gamma_sine(seed, n=1000, dtype=np.float32, stretch=1):
    x = stretch * np.log(np.random.default_rng(seed).gamma(3.0, size=(n, 2))).astype(dtype)
    return np.sin(x[:, 0]), x, 3 - np.exp(x)


@pytest.mark.slow
@unchecked
@pytest.mark.parametrize("n", [1000, 4000])
def test_default_does_not_magnify_rounding(n):
    moves = []
    for seed in range(10):
        runs = (log_gamma_sine(seed, n, np.float64, stretch) for stretch in (1, 1 + 1e-13))
        a, b = (cvjax.estimate(f, x, score=s) for f, x, s in runs)
        moves.append([abs(a.value - b.value) / a.stderr, abs(b.stderr / a.stderr - 1)])
    assert np.all(np.median(moves, 0) < 1e-3)


@pytest.mark.slow
@unchecked
def test_traced_default_covers_in_float32(float32):
    run = jax.jit(lambda f, x, s: cvjax.estimate(f, x, score=s))
    results = [run(*log_gamma_sine(seed)) for seed in range(40)]
    assert_calibrated(results, special.gamma(3 + 1j).imag / 2)


@unchecked
@pytest.mark.parametrize("blend", [cvjax.Select, cvjax.Stack])
def test_default_loses_nothing_inside_a_blend_in_float32(float32, blend):
    f, x, s = log_gamma_sine(0, 300)
    alone = cvjax.estimate(f, x, score=s)
    method = blend([cvjax.Auto(), cvjax.Polynomial(1), cvjax.Polynomial(60)])
    inside = cvjax.estimate(f, x, score=s, method=method)
    assert abs(inside.value - alone.value) < 0.3 * alone.stderr
    assert 0.9 < inside.stderr / alone.stderr < 1.1


@pytest.mark.parametrize("wide", [True, False])
def test_fitted_default_works_on_new_draws(wide):
    with jax.enable_x64(wide):
        f, x, s = normal()
        cv = cvjax.fit(f, x, score=s)
        x = np.random.default_rng(1).normal(size=(2000, 3))
        residuals = smooth(x) - np.asarray(eqx.filter_jit(jax.vmap(cv))(x, -x))
    assert np.all(residuals.var(0) < smooth(x).var(0) / 300)
    assert np.all(np.abs(residuals.mean(0) - SMOOTH_MEANS) < 4 * residuals.std(0) / 2000**0.5)


@unchecked
def test_a_fitted_default_has_no_large_coefficients_that_float32_cannot_cancel():
    """A third hub in two dimensions gave such, and so did a kernel's small ridge."""
    a, b = np.random.default_rng(0).normal(size=(2, 2000))
    x, s = np.c_[a, 0.3 * b + np.tanh(2 * a)], np.c_[b / 0.15 / np.cosh(2 * a) ** 2 - a, -b / 0.3]
    f = np.tanh(3 * x[:, 0] * x[:, 1] - 3)

    def left(wide):
        with jax.enable_x64(wide):
            cv = cvjax.fit(f[:1000], x[:1000], score=s[:1000])
            return stats.iqr(f[1000:] - np.asarray(jax.jit(jax.vmap(cv))(x[1000:], s[1000:])))

    assert left(False) < 2 * left(True)


def test_holdout_runs_the_default_with_its_derivatives():
    x = np.r_[mixed_draws(0), mixed_draws(1)]
    result = cvjax.estimate(lambda x: x[:6], x, mixed_log_gamma, split=cvjax.Holdout())
    assert np.all(np.abs(result.value - MIXED_MEANS) < 4 * result.stderr)
    assert np.all(result.variance_reduction > 100)


def test_stack_blends_members_that_each_miss_something():
    _, x, s = normal()
    members = [cvjax.Controls(x[:, 0]), cvjax.Controls(x[:, 1]), cvjax.Polynomial(1, subset=[2])]
    result = cvjax.estimate(x[:, 0] + x[:, 1], x, score=s, method=cvjax.Stack(members))
    weights = [result.members[f"Controls(LeastSquares) #{i}"] for i in (1, 2)]
    np.testing.assert_allclose(weights, 0.5, atol=0.15)
    assert "plain" in result.members
    assert result.variance_reduction > 2


_weights = quick_jit(convex_weights)


@given(st.integers(0, 10**6))
def test_convex_weights_match_scipy(seed):
    rng = np.random.default_rng(seed)
    residuals = rng.normal(size=(30, 5)) * [100, *10 ** rng.uniform(-3, 0, 4)]
    products = residuals.T @ residuals
    weights = np.array(_weights(products, jnp.ones(5, bool)))
    best = optimize.nnls(np.r_[residuals, np.ones((1, 5))], np.eye(31)[-1])[0]
    best /= best.sum()
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert weights @ products @ weights <= 1.02 * best @ products @ best


@unchecked
def test_fitted_fields_do_not_bias_the_spread_of_a_scale():
    """A random walk seen through noise, in the axes that make it diagonal, with exact draws."""
    rng, size, n = np.random.default_rng(1), 60, 1300
    steps = np.diff(np.eye(size), axis=0)
    curvature, axes = np.linalg.eigh(steps.T @ steps)
    y = (0.8 * rng.normal(size=size).cumsum() + rng.normal(size=size)) @ axes

    def given(scales):
        a, b = np.exp(-2 * scales).T[..., None]
        return a, b, curvature * a + b, y * b / (curvature * a + b)

    grid = np.stack(np.meshgrid(*[np.linspace(-1.2, 1.2, 301)] * 2), -1).reshape(-1, 2)
    _, b, precision, mean = given(grid)
    logs = (mean**2 * precision - np.log(precision) - y**2 * b).sum(1) / 2
    chances = special.softmax(logs - grid @ [size - 1, size] - (grid**2).sum(1) / 0.08)
    centre = chances @ grid

    def z_scores():
        scales = rng.choice(grid, n, p=chances) + rng.uniform(-0.004, 0.004, (n, 2))
        a, b, precision, mean = given(scales)
        x = mean + rng.normal(size=mean.shape) / precision**0.5
        pulls = np.c_[x**2 @ curvature * a[:, 0] + 1, ((y - x) ** 2 * b).sum(1)] - size
        score = np.c_[(mean - x) * precision @ axes.T, pulls - scales / 0.04]
        result = cvjax.estimate((scales - centre) ** 2, np.c_[x @ axes.T, scales], score=score)
        return (result.value - chances @ (grid - centre) ** 2) / result.stderr

    assert abs(np.mean([z_scores() for _ in range(8)])) < 1


@pytest.mark.slow
def test_variances_keep_their_gain_under_jit_in_float32(float32):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(60, 60)))[0].astype(np.float32)
    x = (np.log(rng.gamma(4, size=(1500, 60))) - special.digamma(4)) @ rotation.T

    def logdensity(v):
        y = v @ rotation + np.float32(special.digamma(4))
        return jnp.sum(4 * y - jnp.exp(y))

    def call(x):
        return cvjax.estimate(lambda v: v[:4] ** 2, x, logdensity)

    eager, jitted = (run(x.astype(np.float32)) for run in (call, quick_jit(call)))
    assert np.mean(jitted.stderr**2) < 2 * np.mean(eager.stderr**2)
    assert np.all(abs(jitted.value - special.polygamma(1, 4)) < 4 * jitted.stderr)


def test_a_control_that_was_fitted_with_the_model_serves_new_draws():
    x = np.random.default_rng(0).normal(size=(800, 3))
    control = cvjax.fit(jnp.sin, x[:300], lambda v: -v @ v / 2)
    left = np.sin(x[300:]) - quick_jit(jax.vmap(control))(x[300:], -x[300:])
    assert np.all(left.var(0) < np.sin(x).var(0) / 10)
    line, shares = np.polynomial.hermite_e.hermegauss(24)
    grid = np.indices((24, 24, 24)).reshape(3, -1).T
    at_nodes = quick_jit(jax.vmap(control))(line[grid], -line[grid])
    np.testing.assert_allclose(np.average(at_nodes, 0, shares[grid].prod(1)), 0, atol=1e-4)
