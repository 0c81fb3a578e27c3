import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cvjax
from cvjax._api.posterior import for_one_question
from tests.helpers import SMOOTH_MEANS, coverage, said
from tests.interop.test_numpyro import counts, sample

LINEAR, KEY = cvjax.Polynomial(1), jax.random.key(0)


class State(NamedTuple):
    position: jax.Array


def autoregression(rho=0.5, shift=0.0):
    """A sampler of a standard normal, unless it has a `shift`."""

    def step(key, state):
        x = rho * state.position + (1 - rho**2) ** 0.5 * jax.random.normal(key, (3,)) + shift
        return State(x), types.SimpleNamespace(is_divergent=x[0] > 3.5 + 10 * (shift >= 0))

    return types.SimpleNamespace(init=State, step=step)


def f(x):
    return jnp.stack([jnp.sin(x[0]) + x[2] ** 2, jnp.cos(x[0])])


def until(seed=0, sampler=None, f=f, **options):
    positions, options = (
        np.random.default_rng(seed).normal(size=(2, 3)),
        {"method": LINEAR} | options,
    )
    arguments = f, sampler or autoregression(), positions, lambda x: -x @ x / 2
    return cvjax.sample_until(*arguments, key=jax.random.key(seed), **options)


@pytest.mark.repeats
@pytest.mark.slow
def test_intervals_cover_at_the_stop():
    runs = [until(seed, stderr=[0.06, 0.02]) for seed in range(40)]
    assert all(run.reached and np.all(run.estimate.stderr < np.array([0.06, 0.02])) for run in runs)
    assert coverage([run.estimate for run in runs], SMOOTH_MEANS) >= 0.9
    # The variance of the first mean is about 3.4 / n.
    assert 3.4 / 0.06**2 < np.median([run.draws[..., 0].size for run in runs]) < 9 / 0.06**2


def test_an_ess_needs_no_units():
    run = until(ess=1500)
    values = jax.vmap(f)(run.draws.reshape(-1, 3))
    assert run.reached and 1500 < np.min(values.var(0) / run.estimate.stderr**2) < 4000
    assert run.draws.shape[::2] == (2, 3) and "was reached after" in str(run)


def test_a_failed_check_never_stops_it_and_each_warning_comes_once():
    run, messages = said(
        lambda: until(sampler=autoregression(shift=0.5), stderr=10, max_draws=3000)
    )
    assert not run.reached and run.draws.shape == (2, 1500, 3)
    assert len(messages) == 2 and "Stein" in messages[0] and "not reached" in messages[1]


def test_a_look_in_one_thread_leaves_the_warnings_of_another_alone(monkeypatch):
    inside, done = threading.Event(), threading.Event()

    def waiting(*arguments, **options):
        inside.set()
        done.wait(60)
        return for_one_question(*arguments, **options)

    def wrong_sign():
        inside.wait(60)
        x = np.random.default_rng(0).normal(size=(300, 2))
        try:
            cvjax.estimate(x, x, score=x, method=LINEAR)
        finally:
            done.set()

    monkeypatch.setattr("cvjax._api.sampling.for_one_question", waiting)
    warnings.simplefilter("error", cvjax.SteinWarning)
    with ThreadPoolExecutor(1) as pool:
        sampling = pool.submit(until, stderr=10)
        with pytest.raises(cvjax.SteinWarning, match="wrong sign"):
            wrong_sign()
        assert sampling.result().reached


def test_it_can_wait_for_the_quantiles_of_each_entry():
    goals = np.array([0.05, 0.02, 0.05])
    run = until(f=lambda x: x, stderr=goals, quantiles=[0.1, 0.9])
    assert run.reached and run.estimate.value.shape == (2, 3)
    assert (run.estimate.stderr <= goals).all() and run.draws.shape[1] > 100
    truth = stats.norm.ppf([[0.1], [0.9]])
    assert (abs(run.estimate.value - truth) < 4 * run.estimate.stderr).all()


def test_divergences_are_reported():
    with pytest.warns(cvjax.SampleWarning, match="diverged"):
        run = until(sampler=autoregression(shift=-1e-9), stderr=0.012)
    assert run.reached and run.estimate.findings["divergences"]


def test_an_interrupt_returns_what_there_is(monkeypatch):
    blocks, get = iter(range(100)), jax.device_get

    def interrupting(tree):
        if isinstance(tree, tuple) and np.shape(tree[0]) == (2, 25, 3) and next(blocks) == 11:
            raise KeyboardInterrupt
        return get(tree)

    monkeypatch.setattr(jax, "device_get", interrupting)
    with pytest.warns(cvjax.SampleWarning, match="not reached in 550 draws"):
        run = until(stderr=1e-6)
    assert not run.reached and "550 draws" in run.estimate.method


@pytest.mark.parametrize(
    "options, name",
    [
        ({}, "either `stderr` or `ess`"),
        ({"stderr": -1}, "`stderr` must be positive"),
        ({"stderr": [1, 2, 3]}, "`stderr` has 3 entries"),
        ({"ess": 10, "max_draws": 3}, "`max_draws`"),
        ({"ess": 10, "sampler": print}, "`sampler`"),
    ],
)
def test_bad_input_names_its_argument(options, name):
    with pytest.raises((TypeError, ValueError), match=name):
        until(**options)


@pytest.mark.slow
def test_nuts_needs_a_hundred_times_fewer_draws_than_the_plain_mean():
    def logdensity(x):
        return jnp.sum(4 * x - jnp.exp(x))

    nuts = blackjax.nuts(logdensity, 0.4, jnp.ones(5) / 4)
    positions = np.log(np.random.default_rng(0).gamma(4, size=(4, 5)))
    run = cvjax.sample_until(
        lambda x: jnp.exp(x.sum() / 5), nuts, positions, logdensity, stderr=5e-4, key=KEY
    )
    assert run.reached and (run.estimate.plain_stderr / 5e-4) ** 2 > 100
    assert abs(run.estimate.value - (7.756690 / 6) ** 5) < 2e-3


@pytest.mark.slow
def test_numpyro_goes_on_from_its_last_state_and_is_left_as_it_was():
    mcmc = sample(counts, 4)
    before, derived = np.array(mcmc.get_samples()["rate"]), {"root": lambda x: x["rate"] ** 0.5}
    run = cvjax.sample_until(mcmc, stderr=2e-3, derived=derived, method=LINEAR)
    assert run.reached and run.estimate["mcse_mean"].max() < 2e-3 and run.draws["rate"].size > 400
    np.testing.assert_array_equal(
        [run.draws["rate"][0, :400], mcmc.get_samples()["rate"]], [before] * 2
    )
    assert len(np.unique(run.draws["rate"])) > 0.7 * run.draws["rate"].size
    assert abs(run.estimate.loc["root", "mean"] - 1.69637) < 8e-3
