from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cvjax
from benchmarks.workloads import mixture
from cvjax import Neural
from cvjax._methods.neural import operators
from cvjax._methods.neural.smoothness import not_smooth
from tests.helpers import SMOOTH_MEANS, normal, sample_of, smooth, unchecked

KEY = jax.random.key(0)


def left(cv, f, x, s):
    return (f - jax.vmap(cv)(x, s)).var(0) / f.var(0)


@pytest.mark.slow
def test_default_on_the_papers_mixture():
    def ratio(n, method):
        f, x, s = mixture(n, 10)
        return left(cvjax.fit(f, x, score=s, method=method), *mixture(20_000, 10, seed=1))

    assert ratio(5000, Neural()) <= 0.002
    assert ratio(500, Neural()) <= 1.001 * ratio(500, cvjax.Polynomial(2))


@pytest.mark.parametrize("depth", [1, 2])
def test_closed_form_and_probes_match_autodiff(depth):
    _, x, s = normal(n=4)
    mlp = eqx.nn.MLP(3, 6, 5, depth, jnp.tanh, key=KEY)
    rows = operators.NetworkInputs(x, s, None)

    @eqx.filter_jit
    def all_ways(mlp):
        fields = [cvjax.stein_operator(lambda x, i=i: mlp(x)[i : i + 3], order=1) for i in (0, 3)]
        expected = jnp.stack([jax.vmap(field)(x, s) for field in fields], 1)
        trial = operators.Embedded(mlp, jnp.ones(3), jnp.ones(0), ())
        return (
            expected,
            operators.exact(trial, 1, rows),
            operators.probed(trial, 1, rows, 4000, KEY),
        )

    expected, closed, probed = all_ways(mlp)
    np.testing.assert_allclose(closed, expected, atol=1e-12)
    np.testing.assert_allclose(probed, expected, atol=0.02)


@pytest.mark.slow
def test_scalar_trial_with_probes_and_a_pretrained_centre():
    f, x, s = normal(n=600)
    trial = eqx.nn.MLP(3, 2, 16, 1, jax.nn.softplus, key=KEY)
    method = Neural(trial, 0.01, optax.adam(0.02), 300, order=0, probes=2, centre="pretrain")
    cv = cvjax.fit(f, x, score=s, method=method)
    f, x, s = normal(1, 4000)
    residuals = f - jax.vmap(cv)(x, s)
    assert np.all(residuals.var(0) < f.var(0) / 4)
    assert np.all(np.abs(residuals.mean(0) - SMOOTH_MEANS) < 4 * residuals.std(0) / 4000**0.5)
    assert len(cvjax.plot.training(cv).lines) == 2
    assert np.nanmin(cv.history["validation"]) < cv.history["validation"][0]


@pytest.mark.slow
def test_the_centre_is_what_saves_an_integrand_far_from_zero():
    f, x, s = normal()

    def ratio(**options):
        method = Neural(steps=500, order=0, early_stopping=False, **options)
        return left(cvjax.fit(f + 9, x, score=s, method=method), *normal(1))

    assert np.all(ratio() < ratio(penalty=0, centre=None) / 5)


@pytest.mark.slow
def test_one_network_serves_contexts_it_has_not_seen():
    x = np.random.default_rng(0).normal(size=1000)
    seen = np.linspace(0.5, 1.5, 6)
    cv = cvjax.fit(np.sin(x[:, None] * seen), x, score=-x, method=Neural(steps=500, context=seen))
    control = jax.vmap(lambda x: cv(x, -x, context=1.0))(x)
    assert np.var(np.sin(x) - control) < np.var(np.sin(x)) / 30
    frozen = Neural(start=cv, steps=0, context=[1.0])
    again = cvjax.fit(np.sin(x), x, score=-x, method=frozen)
    np.testing.assert_allclose(jax.vmap(again)(x, -x), control, atol=1e-9)


@pytest.mark.slow
def test_integrands_of_very_different_sizes_train_together():
    def wave(draw, size):
        return size * jnp.tanh(draw[0])

    x, sizes = np.random.default_rng(0).normal(size=(1000, 1)), np.array([1, 0.01, 0.001])
    method = Neural(steps=1500, context=sizes, integrand=wave)
    cv = cvjax.fit(sizes * np.tanh(x), x, score=-x, method=method)
    assert np.all(left(cv, sizes * np.tanh(x), x, -x) < 0.01)


def test_a_stored_network_loads_and_trains_further_without_transfers():
    f, x, s = normal()
    like = eqx.filter_eval_shape(cvjax.fit, f, x, score=s, method=Neural(width=4, order=1))
    # This file stands for what users have stored, so never write it again.
    cv = eqx.tree_deserialise_leaves(Path(__file__).parents[1] / "data/neural.eqx", like)
    np.testing.assert_allclose(cv(x[0], s[0]), [-0.0372310021, 0.3023508197])
    on_device = jax.device_put(normal(2, 1000))
    with jax.transfer_guard("disallow"):
        further = cvjax.fit(*on_device[:2], score=on_device[2], method=Neural(start=cv, steps=800))
    assert np.all(left(further, *normal(1)) < left(cv, *normal(1)) / 2)


@unchecked
@pytest.mark.parametrize("outputs", [6, pytest.param(2, marks=pytest.mark.slow)])
def test_a_coordinate_that_never_moves_leaves_the_mean_of_the_control_zero(outputs):
    def stuck(seed, n):
        _, x, _ = normal(seed, n)
        x[:, 1] = 2
        return smooth(x), x, -x

    (f, x, s), trial = stuck(0, 200), eqx.nn.MLP(3, outputs, 8, 1, jnp.tanh, key=KEY)
    cv = cvjax.fit(f, x, score=s, method=Neural(trial, steps=300, order=0))
    f, x, s = stuck(1, 20_000)
    residuals = f - jax.vmap(cv)(x, s)
    assert np.all(abs(residuals.mean(0) - SMOOTH_MEANS) < 4 * residuals.std(0) / 20_000**0.5)


def test_a_diverging_loss_warns_and_keeps_a_good_control():
    f, x, s = normal()
    method = Neural(optimizer=optax.sgd(1e6), steps=500)
    with pytest.warns(cvjax.ConvergenceWarning, match="NaN"):
        cv = cvjax.fit(f, x, score=s, method=method)
    assert np.all(left(cv, *normal(1)) < 0.5)


@pytest.mark.parametrize(
    "activation, outputs, rough",
    [
        (jax.nn.relu, 2, True),
        pytest.param(lambda x: jnp.tanh(x) + 0.05 * abs(x), 2, True, marks=pytest.mark.slow),
        pytest.param(jax.nn.elu, 2, False, marks=pytest.mark.slow),
        (jax.nn.relu, 6, False),
        pytest.param(lambda x: jnp.tanh(30 * x), 6, False, marks=pytest.mark.slow),
        (lambda x: x + 0.05 * (x > 0), 6, True),
    ],
)
def test_a_field_that_jumps_is_told_from_one_that_does_not(activation, outputs, rough, float32):
    sample = jax.device_put(sample_of(*normal()))
    method = Neural(eqx.nn.MLP(3, outputs, 24, 2, activation, key=KEY), order=0)
    [alarm] = eqx.filter_jit(lambda: not_smooth(method._fresh(sample), sample))()
    assert alarm.raised == rough


@pytest.mark.slow
def test_a_scalar_relu_network_is_refused_even_if_it_starts_at_zero():
    f, x, s = normal()
    trial = eqx.nn.MLP(3, 2, 8, 1, key=KEY)
    trial = eqx.tree_at(lambda m: m.layers[-1].weight, trial, replace_fn=jnp.zeros_like)
    method = Neural(trial, steps=50, order=0, early_stopping=False)
    with pytest.raises(ValueError, match="`trial` returns scalars and is not smooth.*ReLU"):
        cvjax.fit(f, x, score=s, method=method)
    assert np.isnan(eqx.filter_jit(cvjax.fit)(f, x, score=s, method=method)(x[0], s[0])).all()
    assert eqx.filter_eval_shape(cvjax.fit, f, x, score=s, method=method)


def test_bad_settings_name_their_cause():
    f, x, s = normal()
    for make, message in [
        (lambda: Neural(eqx.nn.MLP(3, 5, 4, 1, key=KEY)), r"shape \(5,\)"),
        (lambda: Neural(eqx.nn.MLP(4, 6, 4, 1, key=KEY)), "flat draw"),
        (lambda: Neural(context=[1.0]), "row for each"),
        (lambda: Neural(penalty=-1), "`penalty`"),
        (lambda: Neural(centre=True), "`centre`"),
        (lambda: Neural(start=3), "`start`"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            cvjax.estimate(f, x, score=s, method=make())
