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


def by_steps(stream, x):
    def step(state, x):
        return stream.update(state, x, -x, chains=True), None

    return jax.lax.scan(step, stream.init(x[0, 0]), x.swapaxes(0, 1))[0]


@pytest.mark.parametrize("chains", [3, 37, 300])
def test_steps_of_many_chains_give_the_batch_estimate(chains):
    x = np.random.default_rng(0).normal(size=(chains, 90, 3))
    stream, method = cvjax.stream(f), cvjax.Polynomial(2)
    states = by_steps(stream, x), stream.update(stream.init(x[0, 0]), x, -x, chains=True)
    stepped, at_once = map(stream.result, states)
    batch = cvjax.estimate(f, x, score=-x, method=method, chains=True)
    np.testing.assert_allclose(stepped.value, batch.value, atol=1e-8)
    np.testing.assert_allclose(stepped.stderr, at_once.stderr, rtol=1e-6)
    assert states[0].count == 90 * chains


@unchecked
@pytest.mark.slow
@pytest.mark.parametrize("shape", [(500, 8), (24, 200), (3, 2000)])
def test_intervals_cover_over_steps_of_slow_chains(shape):
    stream = cvjax.stream(f)
    run = quick_jit(lambda x: stream.result(by_steps(stream, x)))
    x = autoregression(np.random.default_rng(0), (100, *shape, 3), 0.95)
    assert_calibrated(list(map(run, x)), SMOOTH_MEANS)


@unchecked
def test_chains_in_one_state_are_compared_and_must_stay_the_same():
    stream, x = cvjax.stream(f), np.random.default_rng(0).normal(size=(3, 90, 3))
    x[0] *= 3
    state = stream.update(stream.init(x[0, 0]), x, -x, chains=True)
    apart = jax.vmap(lambda chain: stream.update(stream.init(chain[0]), chain, -chain))(x)
    ours, theirs = stream.merge(state), stream.merge(apart)
    assert ours._runs == theirs._runs == 3
    errors = [float(stream.result(x).plain_stderr[0]) for x in (ours, theirs)]
    assert errors[1] <= errors[0] < 2 * errors[1]
    with pytest.raises(ValueError, match="different numbers of chains"):
        stream.result(stream.update(state, x[:, 0], -x[:, 0]))
    with pytest.raises(ValueError, match="leading axis for the chain"):
        stream.update(state, x[0, 0], -x[0, 0], chains=True)
    x[2, 17] = np.nan
    with pytest.raises(ValueError, match="step 107"):
        stream.result(stream.update(state, x, -x, chains=True))


def test_the_count_stops_at_the_largest_integer():
    stream, x = cvjax.stream(f), np.random.default_rng(0).normal(size=(3, 90, 3))
    state = stream.init(x[0, 0])._replace(count=jnp.int32(2**31 - 5))
    assert stream.update(state, x, -x, chains=True).count == 2**31 - 1


@pytest.mark.slow
@pytest.mark.parametrize("fit, error", [(cvjax.LeastSquares(), 1e-6), (cvjax.Lasso(), 0.5)])
def test_a_stream_of_reparameterised_draws_has_a_derivative(fit, error):
    stream, z = cvjax.stream(jnp.square, cvjax.Polynomial(2, fit)), normal(n=1000, d=1)[1]

    def square(mean):
        return stream.result(stream.update(stream.init(z[0]), mean + z, -z)).value[0]

    assert abs(quick_jit(jax.grad(square))(1.5) - 3) < error
