"""Samplers that failed, beside sound ones that look like them."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import cvjax
from tests.helpers import autoregression, quick_jit, said

LINEAR = cvjax.Polynomial(1)
pytestmark = pytest.mark.repeats


def run(f, x, score=None, **options):
    score = -x if score is None else score
    return said(lambda: cvjax.estimate(f, x, score=score, method=LINEAR, **options))


def of_chains(x, score=None):
    return run(np.cos(x[..., 0]), x, score, chains=True)


def chains(shape, rho=0.0, seed=0):
    return autoregression(np.random.default_rng(seed), shape, rho)


def test_copies_of_a_chain_have_the_error_bar_of_one():
    x = np.repeat(chains((1, 900, 2)), 4, 0)
    result, [message] = of_chains(x)
    assert result.findings["shared_seed"] and "same seed" in message
    sd = ((1 + np.exp(-2)) / 2 - np.exp(-1)) ** 0.5
    assert result.plain_stderr == pytest.approx(sd / 30, rel=0.15)


def test_the_one_pair_of_copies_is_named():
    x = chains((6, 200, 2), 0.5)
    x[4] = x[1]
    assert of_chains(x)[1][0].startswith("Chains 1 and 4 are copies")


@pytest.mark.parametrize("length", [3, 20])
def test_many_short_chains_whose_keys_repeat(length):
    x = np.tile(chains((150, length, 2), 0.5), (2, 1, 1))
    assert of_chains(x)[0].findings["shared_seed"]


@pytest.mark.parametrize("rhos", [(0.9, 0.9), (0.3, 0.8)])
def test_chains_that_share_their_noise_but_not_their_start_or_tuning(rhos):
    noise = np.random.default_rng(0).normal(size=(300, 2))
    x = [
        signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, 0, np.full((1, 2), start))[0]
        for rho, start in zip(rhos, (-1.0, 1.0))
    ]
    assert of_chains(np.stack(x))[0].findings["shared_seed"]


def test_independent_chains_that_oscillate_or_drift_alike_share_no_seed():
    noise = np.random.default_rng(0).normal(size=(32, 300, 2))
    swings = signal.lfilter([0.3], [1, -1.05, 0.94], noise, 1)
    for x in swings, noise + np.linspace(8, 0, 300)[:, None]:
        assert not of_chains(x)[0].findings["shared_seed"]


def two_modes(shape, rho, distance):
    """An even mixture along x[1], with three quarters of the chains in one mode."""
    x = chains(shape, rho)
    x[..., 1] += distance * np.where(np.arange(shape[0]) % 4, 1, -1)[:, None]
    return x, -x + [0, distance] * np.tanh(distance * x[..., 1:])


@pytest.mark.parametrize(
    "count, length, rho, distance", [(40, 30, 0, 7), (400, 4, 0.9, 5), (600, 24, 0.2, 1.5)]
)
def test_short_chains_in_separate_modes_are_named(count, length, rho, distance):
    result, messages = of_chains(*two_modes((count, length, 2), rho, distance))
    assert result.findings["chains_apart"] and any("disagree in x[1] (R" in m for m in messages)


@pytest.mark.parametrize("shape", [(12, 40, 3), (100, 20, 3), (800, 4, 3)])
@pytest.mark.parametrize("rho", [-0.8, 0.6, 0.98])
def test_short_chains_that_are_only_slow_are_not(shape, rho):
    for seed in range(3):
        found = of_chains(chains(shape, rho, seed))[0].findings
        assert not (found["chains_apart"] or found["shared_seed"])


@pytest.mark.slow
def test_both_are_findings_under_jit():
    find = quick_jit(lambda x, s: run(jnp.cos(x[..., 0]), x, s, chains=True)[0].findings)
    x, s = two_modes((64, 20, 2), 0, 5)
    assert find(x, s)["chains_apart"] and not find(x, s)["shared_seed"]
    x = np.tile(chains((32, 20, 2)), (2, 1, 1))
    assert find(x, -x)["shared_seed"] and not find(x, -x)["chains_apart"]


def share_with(finding, call, runs=30):
    draws = (np.random.default_rng(seed).normal(size=(1200, 1)) for seed in range(runs))
    return np.mean([call(x)[0].findings[finding] for x in draws])


@pytest.mark.slow
def test_a_tail_with_no_variance_is_found_in_most_runs_and_a_light_one_in_few():
    assert share_with("heavy_tail", lambda x: run(stats.norm.sf(x) ** -0.7, x)) >= 0.75
    assert share_with("heavy_tail", lambda x: run(stats.norm.sf(x) ** -0.25, x)) <= 0.05


@pytest.mark.slow
def test_weights_with_no_variance_are_found_in_most_runs_and_sound_ones_in_few():
    """For a normal proposal with sd s, the weights have the Pareto shape 1 - s^2."""

    def weighted(s):
        return lambda z: run(np.cos(s * z), s * z, log_weights=(1 - s**2) / 2 * z[:, 0] ** 2)

    assert share_with("heavy_weights", weighted(0.5)) >= 0.8
    assert share_with("heavy_weights", weighted(0.85)) <= 0.05


def test_a_rare_payoff_of_either_sign():
    x = chains((1, 1000, 1))[0]
    result, _ = run(np.where(abs(x) > 2.9, x, 0), x)
    assert result.findings["rare_threshold"] and abs(result.value) < 2 * result.stderr


def test_one_long_visit_to_an_event_is_still_rare():
    x = np.repeat(chains((1, 400, 1))[0], 8, 0)
    event = x > np.sort(x[:, 0])[-25]
    assert event.sum() == 24 and run(event, x)[0].findings["rare_threshold"]
