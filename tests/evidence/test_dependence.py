"""The error of a log evidence, when those of its temperatures do not cancel."""

import numpy as np
import pytest
from scipy import special

import cvjax
from cvjax.evidence._dependence import memory
from tests.helpers import unchecked

SIZE, TEMPERATURES = (400, 6), np.linspace(0, 1, 16) ** 3
TRUTH = SIZE[1] * special.betaln(7, 5)


def loglikelihood(x):
    return (6 * x - 10 * np.logaddexp(0, x)).sum(-1)


def logdensity(x, temperature):
    return (-x - 2 * np.logaddexp(0, -x)).sum(-1) + temperature * loglikelihood(x)


def smc(rng):
    """Systematic resampling, and only one random-walk move at each temperature."""
    found = [rng.logistic(size=SIZE)]
    for old, new in zip(TEMPERATURES, TEMPERATURES[1:]):
        weights = special.softmax((new - old) * loglikelihood(found[-1]))
        x = found[-1][np.searchsorted(weights.cumsum(), (np.arange(400) + rng.random()) / 400)]
        y = x + rng.normal(size=SIZE) * x.std(0)
        accepted = np.log(rng.random(400)) < logdensity(y, new) - logdensity(x, new)
        found.append(np.where(accepted[:, None], y, x))
    return np.array(found)


def independent(rng):
    t = TEMPERATURES[:, None, None]
    return special.logit(rng.beta(1 + 6 * t, 1 + 4 * t, (len(t), *SIZE)))


@unchecked
@pytest.mark.parametrize(
    "sampler, method",
    [(smc, cvjax.Polynomial(2)), pytest.param(independent, None, marks=pytest.mark.slow)],
)
def test_two_errors_cover_the_log_evidence(sampler, method):
    rows = []
    for seed in range(20):
        x = sampler(np.random.default_rng(seed))
        scores = {
            "loglikelihood_score": 6 - 10 * special.expit(x),
            "logprior_score": -np.tanh(x / 2),
        }
        found = cvjax.evidence.smc(x, TEMPERATURES, loglikelihood(x), method=method, **scores)
        rows.append(
            [(found.value - TRUTH) / found.stderr, (found.plain - TRUTH) / found.plain_stderr]
        )
    assert np.all(np.mean(np.abs(rows) < 2, 0) >= 0.85)
    assert np.all(np.mean(np.square(rows), 0) > 0.25)


def test_particles_that_never_move_are_fully_correlated_and_independent_ones_are_not():
    values, t = np.random.default_rng(0).normal(size=(3, 4000)), np.array([0, 0.4, 1])
    still = np.tile(values[0], (3, 1))
    np.testing.assert_allclose(memory(still, t[:, None] * still, t), 1)
    np.testing.assert_allclose(memory(values, 0 * values, t), np.eye(3), atol=0.15)
