"""Input that just works."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvjax
from tests.helpers import compilations, normal, unchecked

QUADRATIC = cvjax.Polynomial(2)


def value(f, x, s, **options):
    return cvjax.estimate(f, x, score=s, method=QUADRATIC, **options).value


def test_containers_agree():
    f, x, s = normal()
    expected = value(f, x, s)
    for convert in (jnp.asarray, np.ndarray.tolist, pd.DataFrame):
        np.testing.assert_array_equal(value(*map(convert, (f, x, s))), expected)
    np.testing.assert_allclose(value(f, x, lambda x: -x), expected)


def test_pytrees_chains_booleans_and_a_logdensity():
    x = normal()[1].reshape(2, 100, 3)
    result = cvjax.estimate(
        lambda x: {"square": x["b"] ** 2, "positive": x["a"] > 0},
        {"a": x[..., 0], "b": x[..., 1:]},
        lambda x: -0.5 * (x["a"] ** 2 + x["b"] @ x["b"]),
        method=QUADRATIC,
        chains=True,
    )
    np.testing.assert_allclose(result.value["square"], [1, 1])
    low, high = result.interval(0.99)
    assert low["positive"] < 0.5 < high["positive"]
    assert "square[1]" in str(result) and "Polynomial(2" in repr(result)
    assert "stderr=" in repr(jax.eval_shape(lambda: result))


def test_one_dimensional_series():
    x = pd.Series(normal()[1][:, 0])
    np.testing.assert_allclose(value(x**2, x, -x), 1)


def test_constant_integrand():
    f, x, s = normal()
    result = cvjax.estimate(np.full_like(f, 0.1), x, score=s, method=QUADRATIC)
    assert (result.value == 0.1).all() and (result.stderr == 0).all()
    assert (result.variance_reduction == 1).all()


def test_coordinate_that_never_moves_is_left_out():
    f, x, s = normal()
    expected = cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(2, subset=[0, 2])).value
    x[:, 1], s[:, 1] = 0.7, 3 + x[:, 0] ** 2
    with pytest.warns(cvjax.SampleWarning, match=r"never move in x\[1\]"):
        np.testing.assert_allclose(value(f, x, s), expected, rtol=1e-9)


def test_collinear_controls():
    f, x, s = normal()
    method = cvjax.Controls(np.c_[s, s[:, 0] - s[:, 1], 1e9 * s, np.zeros(200)])
    expected = np.linalg.lstsq(np.c_[np.ones(200), s], f)[0][0]
    np.testing.assert_allclose(cvjax.estimate(f, x, method=method).value, expected, rtol=1e-9)


def test_controls_as_functions_and_values():
    f, x, s = normal()
    given_values = cvjax.fit(f, x, method=cvjax.Controls(s))
    expected = given_values(x[0], controls=s[0])
    np.testing.assert_allclose(expected, s[0] @ np.linalg.lstsq(np.c_[np.ones(200), s], f)[0][1:])
    np.testing.assert_allclose(cvjax.fit(f, x, method=cvjax.Controls(lambda x: -x))(x[0]), expected)
    of_score = cvjax.fit(f, x, score=s, method=cvjax.Controls(lambda x, score: score))
    np.testing.assert_allclose(of_score(x[0], s[0]), expected)
    with pytest.raises(ValueError, match="controls="):
        given_values(x[0])


@unchecked
@given(st.integers(0, 1000), st.floats(-1e4, 1e4))
def test_repeats_are_weights_and_zero_weights_are_ignored(seed, shift):
    f, x, s = normal(seed)
    counts = np.random.default_rng(seed).multinomial(200, np.full(200, 1 / 200))
    repeated = value(*(np.repeat(array, counts, 0) for array in (f, x, s)))
    f[counts == 0], s[counts == 0] = np.inf, np.nan
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(value(f, x, s, log_weights=np.log(counts) + shift), repeated)


@given(st.integers(-100, 100), st.integers(-100, 100))
def test_units_do_not_matter(value_power, draw_power):
    f, x, s = normal()
    a, b = 10.0**value_power, 10.0**draw_power
    np.testing.assert_allclose(value(a * f, b * x, s / b) / a, value(f, x, s))


@unchecked
def test_float64_input_keeps_its_digits_or_warns(float32):
    z = normal()[1]
    x = 1e6 + 1e-2 * z
    result = cvjax.estimate(x, x, score=-100 * z, method=QUADRATIC)
    assert np.abs(result.value - 1e6).max() < 1e-6
    assert np.all(np.diff(result.interval(), axis=0) > 0)
    cv = cvjax.fit(x, x, score=-100 * z, method=QUADRATIC)
    np.testing.assert_allclose(cv(x[0], -100 * z[0]), 1e-2 * z[0], atol=1e-6)
    np.testing.assert_allclose(value(lambda x: x - 1e6, x, -100 * z), 0, atol=1e-6)
    with pytest.warns(cvjax.PrecisionWarning):
        value(z, (1e6 + z).astype(np.float32), -z)


def test_a_function_is_not_cached_past_a_change_to_what_it_reads():
    _, x, s = normal()
    state = {"shift": 0.0, "scale": np.ones(2)}
    f = lambda x: state["scale"] * x[0] ** 2 + state["shift"]  # noqa: E731
    np.testing.assert_allclose(value(f, x, s), 1)
    state["shift"] = 1e-3
    np.testing.assert_allclose(value(f, x, s), 1.001)
    state["scale"] *= 2
    with compilations() as seen:
        found = value(lambda x: f(x), x, s)
    np.testing.assert_allclose(found, 2.001)
    assert not seen


@unchecked
def test_log_scale_does_not_overflow_and_falls_back():
    _, x, s = normal()
    run = lambda log_f: cvjax.estimate_log(log_f, x, score=s, method=QUADRATIC)  # noqa: E731
    np.testing.assert_allclose(run(np.log(x[:, 0] ** 2) + 5000).value, 5000)
    assert run(np.full(200, -np.inf)).value == -np.inf
    x[:, 0] = 2 + 0.2 * x[:, 0]
    s[:, 0] = -x[:, 0]
    with pytest.warns(cvjax.FallbackWarning):
        result = run(np.log(x[:, 0] ** 2 - 1.2))
    np.testing.assert_allclose(result.value, np.log(np.mean(x[:, 0] ** 2 - 1.2)))
