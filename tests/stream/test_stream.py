import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from benchmarks.workloads import log_gamma
from tests.helpers import (
    SMOOTH_MEANS,
    assert_calibrated,
    autoregression,
    coverage,
    normal,
    quick_jit,
    unchecked,
)


def f(x):
    return jnp.stack([jnp.sin(x[0]) + x[-1] ** 2, jnp.cos(x[0])])


def scan(stream, *rows):
    def step(state, row):
        return stream.update(state, *row), None

    return jax.lax.scan(step, stream.init(rows[0][0]), rows)[0]


@pytest.mark.parametrize(
    "method",
    [
        cvjax.Polynomial(3),
        pytest.param(cvjax.Polynomial(2, cvjax.Ridge(0.05)), marks=pytest.mark.slow),
    ],
)
def test_equals_the_batch_estimate_in_any_order_of_merging(method):
    _, x, s = log_gamma(900, 3, 1)
    x, log_weights = x + 2, 0.01 * x[:, 0] + 50 * (np.arange(900) > 5) - 400
    log_weights[0], x[0] = -np.inf, np.nan
    stream = cvjax.stream(f, method)
    rows = jax.tree.map(lambda a: a.reshape(3, 300, *a.shape[1:]), (x, s, log_weights))
    states = jax.vmap(lambda *rows: scan(stream, *rows))(*rows)
    a, b, c = (jax.tree.map(lambda x, i=i: x[i], states) for i in range(3))
    at_once = stream.update(stream.init(x[1]), x, s, log_weights)
    merged = stream.merge(stream.merge(c, a), b)
    results = [stream.result(state) for state in (states, merged, at_once)]
    batch = cvjax.estimate(f, x, score=s, method=method, log_weights=log_weights)
    np.testing.assert_allclose([r.value for r in results], [batch.value] * 3, atol=1e-8, rtol=0)
    np.testing.assert_allclose(results[0].stderr, results[1].stderr, rtol=1e-6)


@unchecked
def test_intervals_cover_on_a_correlated_chain_and_see_runs_that_differ():
    stream = cvjax.stream(f)
    run = jax.jit(lambda x: scan(stream, x, -x))
    x = autoregression(np.random.default_rng(0), (100, 5000, 3), 0.9)
    assert 0.9 <= coverage([stream.result(run(chain)) for chain in x], SMOOTH_MEANS) <= 0.995
    apart = stream.result(stream.merge(run(x[0]), run(x[1] * 3)))
    assert apart.plain_stderr[0] > 3


@pytest.mark.slow
def test_float32_keeps_its_digits_over_ten_million_steps(float32):
    stream = cvjax.stream(lambda x: (x, x**2), cvjax.Polynomial(1))
    z = np.random.default_rng(0).normal(size=10**7).astype(np.float32)
    x = z + np.float32(100)
    result = stream.result(jax.jit(lambda x: scan(stream, x, 100 - x))(x))
    assert result.value[0] == pytest.approx(100, abs=2e-5)
    np.testing.assert_allclose(result.plain[1], np.mean(x.astype(float) ** 2), rtol=3e-7)


@pytest.mark.slow
def test_lasso_and_a_fitted_kernel_stream():
    values, x, s = normal()
    cv = cvjax.fit(values, x, score=s, method=cvjax.Kernel(ridge=1e-4))
    _, x, s = normal(1, 3000)
    for method in cv, cvjax.Polynomial(2, cvjax.Lasso()):
        stream = cvjax.stream(f, method)
        result = stream.result(scan(stream, x, s))
        assert np.all(np.abs(result.value - SMOOTH_MEANS) < 4 * result.stderr)
        assert np.all(result.variance_reduction > 1.5)


def test_bad_draws_and_scores_are_not_absorbed_silently():
    stream = cvjax.stream(f)
    _, x, s = normal()
    with pytest.warns(cvjax.SteinWarning):
        stream.result(stream.update(stream.init(x[0]), x, -s))
    s[17, 1] = np.inf
    state = stream.update(stream.init(x[0]), x, s)
    with pytest.raises(ValueError, match="step 17"):
        stream.result(state)
    assert np.isnan(jax.jit(stream.result)(state).value).all()
    with pytest.raises(ValueError, match="fewer than two"):
        stream.result(stream.init(x[0]))
    with pytest.raises(ValueError, match="cvjax.fit"):
        cvjax.stream(f, cvjax.Kernel())
    with pytest.raises(ValueError, match="shaped like the example"):
        stream.update(state, x[0, :2], s[0, :2])


def test_wrapped_blackjax_reuses_its_gradients():
    stream = cvjax.stream(f)
    mala = stream.wrap(blackjax.mala(lambda x: -x @ x / 2, 0.6))
    state, draws = blackjax.util.run_inference_algorithm(
        jax.random.key(0), mala, 2000, mala.init(jnp.zeros(3)), transform=lambda s, _: s.position
    )
    batch = cvjax.estimate(f, draws, score=-draws, method=cvjax.Polynomial(2))
    np.testing.assert_allclose(stream.result(state.stream).value, batch.value, atol=1e-8)


@pytest.mark.slow
def test_noisy_scores_from_sgld_still_reduce_variance():
    data = np.random.default_rng(0).normal(1.0, 1.0, 100)

    def gradient(x, batch):
        return len(data) * jnp.mean(batch - x)

    sgld = blackjax.sgld(gradient)

    def step(x, key):
        batch_key, score_key, key = jax.random.split(key, 3)
        x = sgld.step(key, x, jax.random.choice(batch_key, data, (50,)), 5e-4)
        return x, (x, gradient(x, jax.random.choice(score_key, data, (200,))))

    def run(key):
        x, s = jax.lax.scan(step, jnp.array(data.mean()), jax.random.split(key, 4000))[1]
        result = cvjax.estimate(x, x, score=s, method=cvjax.Polynomial(1))
        return result.value, result.plain

    errors = np.array(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 40))) - data.mean()
    assert np.mean(errors[0] ** 2) < np.mean(errors[1] ** 2) / 4


def test_a_divergence_reaches_the_result():
    stream = cvjax.stream(f, cvjax.Polynomial(1))
    # This step size is past the leapfrog's limit of stability.
    nuts = stream.wrap(blackjax.hmc(lambda x: -x @ x / 2, 2.5, jnp.ones(3), 20))
    state, info = quick_jit(lambda: nuts.step(jax.random.key(0), nuts.init(jnp.ones(3))))()
    _, x, s = normal()
    with pytest.warns(cvjax.SampleWarning, match="diverged at 1 of"):
        result = stream.result(stream.update(state.stream, x, s))
    assert info.is_divergent and result.findings["divergences"]


@unchecked
@pytest.mark.slow
def test_intervals_cover_over_many_short_chains():
    stream = cvjax.stream(f)

    @quick_jit
    def run(x):
        return stream.result(jax.vmap(lambda c: stream.update(stream.init(c[0]), c, -c))(x))

    x = autoregression(np.random.default_rng(0), (60, 300, 4, 3), 0.95)
    assert_calibrated(list(map(run, x)), SMOOTH_MEANS)


def test_a_fitted_control_that_fails_in_the_tails_is_found_out():
    x = np.random.default_rng(0).normal(size=(5150, 1))
    method = cvjax.Polynomial(9)
    stream = cvjax.stream(jnp.tanh, cvjax.fit(jnp.tanh, x[:150], score=-x[:150], method=method))
    with pytest.warns(cvjax.TailWarning, match="heavy tail"):
        stream.result(stream.update(stream.init(x[0]), x[150:], -x[150:]))
