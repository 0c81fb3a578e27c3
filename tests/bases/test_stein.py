import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from tests.helpers import quick_jit


@pytest.mark.parametrize("d", [3, 40])
def test_closed_forms(d):
    x, s = np.random.default_rng(0).normal(size=(2, d))
    first = quick_jit(cvjax.stein_operator(jnp.sin, order=1))(x, s)
    np.testing.assert_allclose(first, np.sum(np.cos(x) + np.sin(x) * s))
    second = quick_jit(cvjax.stein_operator(jnp.sin))(x, s)
    np.testing.assert_allclose(second, np.cos(x) * s - np.sin(x))


def test_pytrees_and_a_logdensity():
    operator = cvjax.stein_operator(
        lambda x: {"out": x["a"] ** 2 * x["b"].sum()},
        lambda x: -0.5 * (x["a"] ** 2 + x["b"] @ x["b"]),
    )
    found = quick_jit(operator)({"a": 2.0, "b": jnp.array([1.0, 3.0])})
    np.testing.assert_allclose(found["out"], 2 * 4 - 3 * 4 * 4)


def test_misuse():
    with pytest.raises(ValueError, match="order"):
        cvjax.stein_operator(jnp.sin, order=3)
    with pytest.raises(ValueError, match="shaped like the draw"):
        cvjax.stein_operator(jnp.sum, order=1)(jnp.ones(2), jnp.ones(2))
    with pytest.raises(ValueError, match="score"):
        cvjax.stein_operator(jnp.sum)(jnp.ones(2))
