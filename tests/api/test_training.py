import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cvjax
from cvjax import Lattice, Neural
from tests.helpers import compilations, normal, unchecked
from tests.methods.test_lattice import SHAPE, skewed
from tests.methods.test_neural import left

KEY = jax.random.key(3)


def network(activation=jnp.tanh):
    return eqx.nn.MLP(3, 6, 8, 1, activation, key=jax.random.key(1))


def advanced(training, state, steps):
    return jax.lax.scan(lambda state, _: training.step(state), state, length=steps)


def assert_same(first, second, **tolerance):
    leaves = (jax.tree.leaves(eqx.filter(x, eqx.is_array)) for x in (first, second))
    for ours, theirs in zip(*leaves, strict=True):
        np.testing.assert_allclose(ours, theirs, **{"rtol": 0} | tolerance)


@unchecked
@pytest.mark.parametrize(
    "method, data",
    [
        (Neural(steps=60, width=4, batch_size=32), normal()),
        pytest.param(Neural(steps=40, width=4), normal(), marks=pytest.mark.slow),
        pytest.param(Lattice(SHAPE, steps=4, degree=2), skewed()[:3], marks=pytest.mark.slow),
    ],
)
def test_fit_is_the_loop_and_an_eager_step_compiles_once(method, data):
    f, x, s = data
    training = cvjax.training(f, x, score=s, method=method)
    state, _ = training.step(training.step(training.init(KEY))[0])
    with compilations() as seen:
        while not state.done:
            state, metrics = training.step(state)
    assert not seen and state.step <= training.steps
    cv = training.result(state)
    assert_same(cv, cvjax.fit(f, x, score=s, method=method, key=KEY), rtol=1e-6, atol=1e-9)
    assert metrics["validation"] in cv.history["validation"] and np.isfinite(metrics["loss"])


def test_a_resumed_run_equals_an_unbroken_one_whatever_key_the_template_had(float32):
    f, x, s = normal()
    method = Neural(optimizer=optax.adam(optax.cosine_decay_schedule(0.02, 200)), width=8)
    training, file = cvjax.training(f, x, score=s, method=method), io.BytesIO()
    advance = eqx.filter_jit(lambda training, state: advanced(training, state, 100)[0])
    half = advance(training, training.init(KEY))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(half))
    eqx.tree_serialise_leaves(file, half)
    file.seek(0)
    again = cvjax.training(f, x, score=s, method=method)
    resumed = eqx.tree_deserialise_leaves(file, again.init(jax.random.PRNGKey(5)))
    assert eqx.tree_equal(advance(training, half), advance(again, resumed))


def test_a_result_between_checks_has_the_latest_steps_and_the_users_network():
    f, x, s = normal()
    method = Neural(network(), optimizer=optax.adam(0.02), steps=10**9, order=0)
    training = cvjax.training(f, x, score=s, method=method)
    state, metrics = advanced(training, training.init(KEY), 300)
    cv = training.result(state)
    assert metrics["loss"][-20:].mean() < metrics["loss"][0] / 5
    assert np.all(left(cv, *normal(1)) < 0.3) and not state.done
    assert type(cv.network) is eqx.nn.MLP and cv.network.activation is jnp.tanh
    assert not np.allclose(cv.network.layers[0].weight, network().layers[0].weight)


@pytest.mark.slow
def test_steps_run_under_jit_and_vmap_and_past_the_end():
    f, x, s = normal()
    training = cvjax.training(f, x, score=s, method=Neural(steps=20, width=4, batch_size=32))
    keys = jax.random.split(KEY, 3)
    states = jax.vmap(lambda key: advanced(training, training.init(key), 30)[0])(keys)
    state, step = training.init(keys[1]), jax.jit(training.step)
    for _ in range(30):
        state, _ = step(state)
    assert_same(jax.tree.map(lambda x: x[1], states), state, rtol=1e-7, atol=1e-12)
    first = eqx.filter_vmap(training.result)(states).network.mlp.layers[0].weight
    assert states.done.all() and not np.allclose(first[0], first[1])


def masked():
    matrices = jax.tree.map(lambda a: a.ndim > 1, eqx.filter(network(), eqx.is_inexact_array))
    frozen = jax.tree.map(lambda flag: not flag, matrices)
    return optax.chain(optax.adam(0.02), optax.masked(optax.set_to_zero(), lambda _: frozen))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        masked(),
        pytest.param(optax.polyak_sgd(0.1), marks=pytest.mark.slow),
        pytest.param(
            optax.chain(optax.adam(0.02), optax.contrib.reduce_on_plateau(patience=50)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_optimiser_may_need_the_loss_or_a_mask(optimizer):
    f, x, s = normal()
    cv = cvjax.fit(f, x, score=s, method=Neural(network(), 0.003, optimizer, 400, order=0))
    assert np.all(left(cv, *normal(1)) < 0.3)


@pytest.mark.slow
def test_a_mask_freezes_the_leaves_that_it_names():
    f, x, s = normal()
    cv = cvjax.fit(f, x, score=s, method=Neural(network(), 0.003, masked(), 50, order=0))
    trained, given = cv.network.layers[0], network().layers[0]
    assert np.all(trained.bias == given.bias) and np.all(trained.weight != given.weight)


def test_a_network_from_elsewhere_is_sent_to_controls_which_uses_it():
    with pytest.raises(ValueError, match="Controls"):
        Neural(lambda v: -v, steps=0)
    _, x, s = normal()
    method = cvjax.Controls(cvjax.stein_operator(lambda v: -v, order=1))
    assert cvjax.estimate(lambda v: v @ v, x, score=s, method=method).value == pytest.approx(3)


def test_bad_input_is_refused_before_any_step():
    f, x, s = normal()
    with pytest.raises(TypeError, match="`cvjax.fit`"):
        cvjax.training(f, x, score=s, method=cvjax.Polynomial(2))
    with pytest.raises(ValueError, match="not smooth"):
        cvjax.training(f, x, score=s, method=Neural(eqx.nn.MLP(3, 2, 8, 1, key=KEY), order=0))
    with pytest.warns(cvjax.SteinWarning, match="wrong sign"):
        cvjax.training(f, x, score=-s, method=Neural(network(), order=0))
    f[7, 0] = np.nan
    with pytest.raises(ValueError, match="`f` is NaN or infinite, first at row 7"):
        cvjax.training(f, x, score=s)
