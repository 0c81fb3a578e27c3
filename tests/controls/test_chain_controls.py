import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import cvjax
from cvjax import AsymptoticVariance, Controls, DellaportasKontoyiannis, controls
from examples.metropolis import random_walk
from tests import REFERENCE
from tests.helpers import autoregression, unchecked


@unchecked
@pytest.mark.slow
def test_gaussian_chain_matches_the_chapter():
    chain = json.loads((REFERENCE / "gaussian_chain.json").read_text())
    x, covariance = np.array(chain["draws"]), np.array(chain["covariance"])
    step = x[:-1, 0], np.array(chain["proposals"])[:, 0], np.log(chain["ratios"])
    for name, values in {
        "poisson_metropolis": controls.metropolis(*step),
        "hammer_tjelmeland": controls.hammer_tjelmeland(*step, chain["accepted"]),
        "delmas_jourdain": controls.delmas_jourdain(*step, chain["accepted"]),
    }.items():
        result = cvjax.estimate(x[:-1, 0], x[:-1], method=Controls(values))
        assert result.value == pytest.approx(chain["expected"][name], rel=1e-8)
    gibbs = controls.gibbs(x, lambda x: x[::-1] * covariance[0, 1] / covariance.diagonal()[::-1])
    score = -x @ np.linalg.inv(covariance)
    for method in Controls(gibbs), Controls(score, AsymptoticVariance("batch_means")):
        assert abs(cvjax.estimate(x[:, 0], x, method=method).value) < 1e-9


@unchecked
def test_variable_selection_matches_the_chapter():
    table = pd.read_csv(REFERENCE / "variable_selection_chain.csv").to_numpy()
    for used, expected in (1, 0.2668885), (2, 0.2663682):
        method = Controls(controls.gibbs(table[:, :used], table[:, 2 : 2 + used], 1 / 5))
        result = cvjax.estimate(table[:, 0], table[:, :2], method=method)
        assert result.value == pytest.approx(expected, abs=1e-7)


def test_metropolis_controls_have_mean_zero():
    x, y, ratios, accepted = random_walk(
        jax.random.key(0), lambda x: (2 * x - jax.numpy.exp(x)).sum(), np.zeros(1), 2.0, 50_000
    )
    step = np.c_[x, x**2], np.c_[y, y**2], ratios
    values = [
        controls.metropolis(*step),
        controls.hammer_tjelmeland(*step),
        controls.hammer_tjelmeland(*step, accepted),
        controls.delmas_jourdain(*step, accepted),
    ]
    result = cvjax.estimate(np.hstack(values), x, method=cvjax.Polynomial(0))
    assert np.all(np.abs(result.plain) < 3.5 * result.plain_stderr)
    assert np.all(result.plain_stderr < np.hstack(values).std(0) / 50)


def test_poisson_solution_is_a_perfect_control():
    rng = np.random.default_rng(0)
    transition, f = rng.dirichlet(np.ones(5), 5), rng.normal(size=(5, 2))
    h = controls.solve_poisson(transition, f)
    mean = np.linalg.matrix_power(transition, 200)[0] @ f
    np.testing.assert_allclose(f - controls.poisson(h, transition @ h), np.tile(mean, (5, 1)))
    assert controls.poisson(lambda x: x, lambda x: x / 4)(2.0) == 1.5


@unchecked
@pytest.mark.slow
def test_fits_for_correlated_draws_beat_least_squares():
    # The chain has a slow and a fast coordinate. One control cannot cancel both, and least
    # squares spends it on the fast one, which hardly matters to the mean.
    rng = np.random.default_rng(0)
    x = np.concatenate([autoregression(rng, (40, 2, 2000, 1), rho) for rho in (0.95, 0.0)], -1)
    f, h = x.sum(-1), x @ [1, 0.1]
    u = controls.poisson(h, 0.95 * x[..., 0])

    def error(fit):
        methods = (Controls(u[r], fit(h[r])) for r in range(40))
        results = map(lambda f, m: cvjax.estimate(f, f, method=m, chains=True), f, methods)
        return np.mean([result.value**2 for result in results])

    least_squares = error(lambda _: cvjax.LeastSquares())
    assert error(DellaportasKontoyiannis) < least_squares / 3
    assert error(lambda _: AsymptoticVariance()) < least_squares / 3


def coefficient(f, u, fit):
    cv = cvjax.fit(f, f, method=Controls(u, fit), chains=True)
    return cv(0.0, controls=1.0)


def test_coefficients_match_their_formulas_and_no_lag_crosses_chains():
    rng = np.random.default_rng(0)
    h = autoregression(rng, (3, 100, 1), 0.7)[..., 0]
    f, u = h + np.cos(h), 0.3 * h
    centred = [a - a.mean() for a in (u, f)]
    sums = {
        "spectral": [signal.convolve(a, np.ones((1, 10))) for a in centred],
        "batch_means": [a.reshape(3, 10, 10).sum(-1) for a in centred],
    }
    for kind, (a, b) in sums.items():
        expected = (a * b).sum() / (a * a).sum()
        assert coefficient(f, u, AsymptoticVariance(kind)) == pytest.approx(expected)
    expected = np.mean(centred[1] * 1.7 * h) / np.mean((h[:, 1:] - 0.7 * h[:, :-1]) ** 2)
    assert coefficient(f, u, DellaportasKontoyiannis(h)) == pytest.approx(expected)


def test_bad_input_names_its_cause():
    x = np.linspace(-1, 1, 100)
    for call, message in [
        (lambda: controls.solve_poisson([[0.5, 0.5], [0.5, 0.6]], [0, 1]), "row 1"),
        (lambda: controls.solve_poisson(np.eye(2), [0, 1]), "stationary"),
        (lambda: controls.solve_poisson(np.eye(2), [0, 1, 2]), "square"),
        (lambda: controls.metropolis(x, x[1:], x), "`proposed`"),
        (lambda: controls.metropolis(x, x, x[1:]), "`log_ratios`"),
        (lambda: controls.delmas_jourdain(x, x, np.exp(x), x > 0), "Pass the log"),
        (lambda: controls.gibbs(x, x, 2.0), "`probabilities`"),
        (lambda: cvjax.fit(x, x, method=Controls(x, AsymptoticVariance(window=100))), "`window`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
