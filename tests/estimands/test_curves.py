"""Densities and highest-density intervals, against SciPy's distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import cvjax
from cvjax._estimands.curve import lagrange
from tests.helpers import quick_jit, said, unchecked


def log_gamma(shape, seed=0, n=2000, **options):
    x = np.log(np.random.default_rng(seed).gamma(shape, size=n))
    return cvjax.Posterior(x, score=shape - np.exp(x), **options)


def mixture(gap, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=2000) + gap * (rng.random(2000) < 0.5)
    return cvjax.Posterior(x, score=gap / (1 + np.exp(gap**2 / 2 - gap * x)) - x)


def shortest(law, mass):
    def width(start):
        return law.ppf(start + mass) - law.ppf(start)

    start = optimize.minimize_scalar(width, bounds=(0, 1 - mass), options={"xatol": 1e-12}).x
    return law.ppf([start, start + mass])


def identity(x):
    return x


@given(st.integers(0, 10**6), st.integers(-1, 1))
def test_lagranges_weights_differentiate_a_polynomial(seed, side):
    rng = np.random.default_rng(seed)
    grid, curve = (
        rng.uniform(0.2, 1, (1, 9)).cumsum(1),
        np.polynomial.Polynomial(rng.normal(size=6)),
    )
    x = np.c_[grid, rng.uniform(grid.min(), grid.max(), (1, 5))]
    for order, weights in enumerate(lagrange(grid, x, side)):
        np.testing.assert_allclose(
            weights[0] @ curve(grid[0]), curve.deriv(order)(x[0]), 1e-7, 1e-7
        )


@pytest.mark.parametrize("f, law", [(identity, stats.loggamma(3)), (jnp.exp, stats.gamma(3))])
def test_a_skewed_density_and_its_interval_are_precise_and_covered(f, law):
    posterior, grid = log_gamma(3), law.ppf(np.linspace(0.03, 0.97, 9))
    pairs = (posterior.density(f, grid), law.pdf(grid)), (posterior.hdi(f, 0.8), shortest(law, 0.8))
    for found, truth in pairs:
        assert (abs(found.value - truth) < 4 * found.stderr).all()
        assert (abs(found.plain - truth) < 4 * found.plain_stderr).all()
        np.testing.assert_allclose(found.value, truth, atol=0.003)


@unchecked
@pytest.mark.parametrize("shape", [1, 6])
def test_the_plain_and_the_weakly_controlled_error_bars_cover(shape):
    law, covered = stats.gamma(shape), []
    grid = law.ppf([0.1, 0.5, 0.9])
    for seed in range(30):
        posterior = log_gamma(shape, seed, 1000, method=cvjax.Polynomial(2))
        values = np.exp(posterior._estimator.source.draws.tree)
        pairs = zip(
            (posterior.density(values, grid), posterior.hdi(values, 0.9)),
            (law.pdf(grid), shortest(law, 0.9)),
        )
        covered.append(
            [
                np.mean(abs(a - truth) < 2 * b)
                for x, truth in pairs
                for a, b in ((x.value, x.stderr), (x.plain, x.plain_stderr))
            ]
        )
    assert (np.mean(covered, 0) >= 0.88).all(), np.mean(covered, 0)


def test_an_interval_reaches_the_edge_where_the_density_is_highest():
    found = log_gamma(1).hdi(jnp.exp, 0.9)
    assert (abs(found.value - np.array([0, np.log(10)])) < 3 * found.stderr).all()
    assert (found.stderr < 0.01).all()


@pytest.mark.parametrize("gap", [3.5, 9])
def test_two_modes_are_named_and_the_valley_has_its_density(gap):
    posterior, grid = mixture(gap), np.linspace(-1, gap + 1, 15)
    with pytest.warns(cvjax.CVJaxWarning, match="more than one mode"):
        assert posterior.hdi(identity, 0.9).findings["two_modes"]
    found, truth = (
        posterior.density(identity, grid),
        (stats.norm.pdf(grid) + stats.norm.pdf(grid - gap)) / 2,
    )
    assert (abs(found.value - truth) < np.minimum(4 * found.stderr, 0.015)).all()


def test_a_flat_density_has_one_mode_and_an_uncertain_interval():
    x = np.random.default_rng(0).normal(size=2000)
    found = cvjax.Posterior(x, score=-x).hdi(stats.norm.cdf(x), 0.5)
    assert np.diff(found.value)[0] == pytest.approx(0.5, abs=0.01) and (found.stderr > 0.05).all()


def test_beyond_the_draws_a_density_is_rough_and_says_so():
    grid = np.array([-1, 0.02, 3, 40])
    with pytest.warns(cvjax.TailWarning, match="Fewer than ten"):
        found = log_gamma(3).density(jnp.exp, grid)
    assert found.value[0] == found.value[3] == 0 and found.stderr[2] < 0.002
    assert (abs(found.value - stats.gamma(3).pdf(grid)) < 3 * found.stderr + 1e-12).all()


def test_a_count_has_an_interval_of_its_own_values_and_no_density():
    posterior, count = log_gamma(3), lambda x: jnp.floor(jnp.exp(x))
    found = posterior.hdi(count, 0.9)
    assert found.value.tolist() == [0, 5]
    assert posterior.hdi(lambda x: 0 * x + 7, 0.9).value.tolist() == [7, 7]
    with pytest.raises(ValueError, match="share a value"):
        posterior.density(count, [1.0])


def test_near_a_jump_in_the_density_the_error_bar_grows():
    x, grid = np.random.default_rng(0).normal(size=4000), np.array([-0.4, -0.1, 0.1, 0.6, 4])
    found = cvjax.Posterior(x, score=-x).density(np.where(x > 0, 3 * x, x), grid)
    truth = np.where(grid > 0, stats.norm.pdf(grid, scale=3), stats.norm.pdf(grid))
    assert (abs(found.value - truth) < 3 * found.stderr).all() and found.stderr[-1] < 1e-4


def test_a_small_atom_leaves_an_interval_that_covers_and_no_density():
    x = np.random.default_rng(3).normal(size=4000)
    posterior, clipped = cvjax.Posterior(x, score=-x), np.maximum(x, -2)
    found = posterior.hdi(clipped, 0.9)
    assert (abs(found.value - np.array([-2, stats.norm.ppf(0.9)])) < 3 * found.stderr).all()
    with pytest.raises(ValueError, match="share a value"):
        posterior.density(clipped, [0.0])


def test_a_coordinate_that_moves_only_at_times_is_still_continuous():
    rng = np.random.default_rng(0)
    turns = np.maximum.accumulate(np.arange(6000)[:, None] * (rng.random((6000, 3)) < 0.3))
    x = np.take_along_axis(rng.normal(size=(6000, 3)), turns, 0)
    posterior = cvjax.Posterior(x, score=-x)
    np.testing.assert_allclose(posterior.density(x[:, 0], 1.0).value, stats.norm.pdf(1), atol=1e-3)
    found = posterior.hdi(x[:, 0], 0.9)
    assert (abs(found.value - stats.norm.ppf([0.05, 0.95])) < 3 * found.stderr).all()
    assert (found.stderr < 0.03).all()


def test_shapes_weights_and_far_units(float32):
    x = 1.3 * np.random.default_rng(0).normal(size=(3000, 2))
    posterior = cvjax.Posterior(x, score=-x, log_weights=(x**2).sum(1) * (1 / 1.3**2 - 1) / 2)
    found = posterior.density(x, [0.0, 1.0])
    np.testing.assert_allclose(found.value, stats.norm.pdf([[0, 0], [1, 1]]), atol=1e-3)
    for offset, unit in (1e7, 1), (0, 1e-30):
        values = {"a": offset + unit * x[:, 0]}
        ends = posterior.hdi(values, 0.9).value["a"]
        np.testing.assert_allclose((ends - offset) / unit, stats.norm.ppf([0.05, 0.95]), atol=0.01)
        found = posterior.density(values, offset + unit).value["a"]
        assert found * unit == pytest.approx(stats.norm.pdf(1), abs=1e-3)


def test_wrong_scores_give_the_plain_answers():
    x = np.random.default_rng(0).normal(size=2000)
    posterior = cvjax.Posterior(x, score=1 - x)
    for ask in lambda: posterior.hdi(x), lambda: posterior.density(x, [0.0, 1.0]):
        found, _ = said(ask)
        assert found.findings["stein"] and (found.value == found.plain).all()


@pytest.mark.parametrize("prob", [0, 1, 90, [0.5, 0.9], np.nan])
def test_a_bad_mass_is_refused(prob):
    with pytest.raises(ValueError, match="`prob` must"):
        log_gamma(3, n=100).hdi(identity, prob)


@pytest.mark.slow
def test_the_compiled_route_agrees():
    def run(x):
        posterior = cvjax.Posterior(x, score=3 - jnp.exp(x), method=cvjax.Polynomial(2))
        found = posterior.density(x, [0.5, 1.0]), posterior.hdi(x, 0.8)
        return [(y.value, y.stderr, y.plain) for y in found]

    x = np.log(np.random.default_rng(0).gamma(3, size=600))
    np.testing.assert_allclose(quick_jit(run)(x), run(x), rtol=1e-5)
