import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvjax._blocks.correction import Correction, Quadrature
from cvjax._blocks.differences import Differenced
from cvjax._blocks.picks import pick
from cvjax._blocks.structure import Blocks
from cvjax._data.folds import Folds
from tests.hierarchies import LAWS, Groups


def corrected(score, blocks, x, start):
    score, signs = Differenced.of(score, x[:32]), np.resize([1.0, -1.0], len(x))
    quadrature = Quadrature.of(score, blocks, x[:16], start)
    return Correction(score, quadrature, x, np.ones(len(x), bool), start, signs)


@pytest.mark.parametrize("widths", [(1,), (2,), (1, 3), (2, 4)])
def test_gaussian_blocks_give_the_conditional_moments_and_the_marginal_score(widths):
    """g is standard normal, and each block is g + exp(g) L z."""
    rng, size = np.random.default_rng(0), sum(widths)
    groups = tuple(x[:, None] for x in np.split(np.arange(1, size + 1), np.cumsum(widths)[:-1]))
    root = np.eye(size + 1)
    for group in groups:
        root[group, group.T] += np.tril(rng.normal(size=(len(group), len(group))), -1)
    root, g = root[1:, 1:], rng.normal(size=(100, 1))
    x = np.c_[g, g + np.exp(g) * (rng.normal(size=(100, size)) @ root.T)]

    def score(x):
        g = x[:, :1]
        z = np.linalg.solve(root, (x[:, 1:] - g).T).T * np.exp(-g)
        s = -np.linalg.solve(root.T, z.T).T * np.exp(-g)
        return np.c_[(z * z - 1 - s).sum(1) - g[:, 0], s]

    found = corrected(score, Blocks(groups, np.array([0])), x, (x.mean(0)[None], x.std(0)[None]))
    np.testing.assert_allclose(found.scores, -g, atol=1e-4)
    squares = x[:, 1:] ** 2 + found.of(Differenced.of(lambda x: x[:, 1:] ** 2, x[:32]))
    np.testing.assert_allclose(squares, g**2 + np.exp(2 * g) * (root**2).sum(1), 1e-4)


@pytest.mark.parametrize("law", LAWS)
def test_the_control_has_mean_zero_from_a_poor_start_and_for_any_law(law):
    """With g fixed, the block's draws are the midpoints of its quantiles."""
    model, count = Groups(1, law), 20_000
    x = np.c_[np.zeros((count, 2)), LAWS[law][1]((np.arange(count) + 0.5) / count)]
    x = np.random.default_rng(0).permutation(x)
    gradient = jax.jit(jax.vmap(jax.grad(model.logdensity)))
    blocks, start = (
        Blocks((np.array([[2]]),), np.arange(2)),
        (x.mean(0)[None] + 0.5, np.full((1, 3), 0.7)),
    )
    with np.errstate(all="ignore"):
        found = corrected(lambda x: np.asarray(gradient(x)), blocks, x, start)
        control = found.of(Differenced.of(lambda x: np.sin(x[:, 2:] / 2), x[:32]))
    # An error of a fifth of that of random draws is left by the ends of the grid.
    assert control.std() > 0.1 and abs(control.mean()) < 0.5 * control.std() / count**0.5


def test_the_step_suits_a_function_that_rounds_to_float32_inside():
    x = np.random.default_rng(0).normal(size=(32, 3))
    rough = Differenced.of(lambda x: np.sin(x.astype(np.float32)).astype(float), x)
    assert Differenced.of(np.sin, x).step < 1e-5 and rough.step > 1e-4


def test_a_step_across_a_jump_is_no_slope():
    x = np.random.default_rng(0).normal(size=(32, 1))
    function = Differenced.of(lambda x: x + (x > 0), x)
    points = np.array([-1e-9, -1.0]).reshape(2, 1, 1)
    assert function.slopes(points, points, 1 + 0 * points, np.ones(1)).ravel() == pytest.approx(
        [0, 1]
    )


@given(st.integers(40, 20_000), st.integers(2, 40), st.integers(1024, 5000), st.integers(0, 2))
def test_further_points_fill_whole_batches(n, count, wanted, dimension):
    rng, folds = np.random.default_rng(0), Folds(n, count)
    weights = rng.exponential(size=n) * (rng.random(n) < 0.7)
    with np.errstate(all="ignore"):
        picks = pick(rng.normal(size=(n, dimension)), weights / weights.sum(), folds, wanted)
    drawn, own = picks.stretches == 1, Folds(picks.rows.size, count)
    assert (picks.weights * drawn).sum() == pytest.approx(1, abs=0.1)
    batches = np.split(drawn.ravel(), own.batch_starts[1:-1])
    assert all(x.all() or not x.any() for x in batches)


@pytest.mark.parametrize("count", [16, 500])
def test_picks_favour_the_tails_and_keep_their_mean(count):
    g = np.random.default_rng(0).normal(size=(16_000, 1))
    picks = pick(g, np.full(len(g), 1 / len(g)), Folds(len(g), count), 4000)
    weights = picks.weights * (picks.stretches == 1)
    assert np.isin(np.flatnonzero(abs(g) > 3), picks.rows).mean() > 0.9
    assert np.average(g[picks.rows, 0] ** 2, weights=weights) == pytest.approx((g**2).mean(), 0.1)
