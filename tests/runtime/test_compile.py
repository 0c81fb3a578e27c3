"""Compiled programs are reused, never stale, and bounded in number."""

import gc
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import cvjax
from cvjax._runtime import compile
from tests.helpers import compilations, normal, unchecked

LINEAR = cvjax.Polynomial(1)
_, X, S = normal()


@unchecked
def test_a_changed_custom_derivative_is_seen():
    def logdensity_with(factor):
        @jax.custom_jvp
        def energy(x):
            return x @ x / 2

        energy.defjvp(lambda x, t: (energy(*x), factor * x[0] @ t[0]))
        return lambda x: -energy(x)

    options = {"method": cvjax.Polynomial(2), "fallback": False}
    found = [cvjax.estimate(X[:, 0] ** 2, X, logdensity_with(a), **options).value for a in (1, 2)]
    np.testing.assert_allclose(found, [1, 0.5])


def test_a_bound_method_sees_its_object_change():
    class Settings:
        scale = 0.5

        def kernel(self, a, b):
            return jnp.exp(-jnp.sum((a - b) ** 2) / self.scale**2)

    settings = Settings()
    cvjax.stein_discrepancy(X, score=S, kernel=settings.kernel)
    settings.scale = 3.0
    kernels = settings.kernel, cvjax.kernels.Gaussian(3.0)
    np.testing.assert_allclose(*(cvjax.stein_discrepancy(X, score=S, kernel=k) for k in kernels))


def test_a_users_method_sees_a_changed_global():
    setting = {"slope": 0.0}

    class Fixed(cvjax.AbstractMethod):
        def train(self, sample, key):
            return cvjax.Trained(lambda rows: -setting["slope"] * rows.scores / rows.scale)

    np.testing.assert_allclose(cvjax.estimate(X, X, score=S, method=Fixed()).value, X.mean(0))
    setting["slope"] = 1.0
    np.testing.assert_allclose(cvjax.estimate(X, X, score=S, method=Fixed()).value, 0, atol=1e-12)


def test_callbacks_are_never_stale():
    def value(shift):
        def f(x):
            moved = lambda y: np.asarray(y + shift)  # noqa: E731
            return jax.pure_callback(
                moved, jax.ShapeDtypeStruct((), x.dtype), x[0], vmap_method="expand_dims"
            )

        def logdensity(x):
            return -(eqx.error_if(x, jnp.isnan(x).any(), "NaN") ** 2).sum() / 2

        return cvjax.estimate(f, X, logdensity, method=LINEAR).value

    assert [value(shift) for shift in (1.0, 2.0, 1.0)] == pytest.approx([1, 2, 1])


def _called_back(callback, x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(callback, shape, x[0], vmap_method="expand_dims")


def test_the_same_callback_is_compiled_once_and_reads_its_data_anew():
    shifts = [1.0]

    def moved(y):
        return np.asarray(y + shifts[-1])

    def logdensity(x):
        return -(eqx.error_if(x, jnp.isnan(x).any(), "NaN") ** 2).sum() / 2

    def value():
        return cvjax.estimate(lambda x: _called_back(moved, x), X, logdensity, method=LINEAR).value

    assert value() == pytest.approx(1)
    shifts.append(2.0)
    with compilations() as seen:
        assert value() == pytest.approx(2)
    assert not seen


def test_a_program_is_not_reused_for_another_of_its_callbacks():
    """The unused callback is dropped, so both programs lower to the same text."""
    callbacks = [lambda y: np.asarray(y + 1), lambda y: np.asarray(y + 2)]

    def value(chosen):
        def f(x):
            return [_called_back(callback, x) for callback in callbacks][chosen]

        return cvjax.estimate(f, X, score=S, method=LINEAR).value

    assert [value(0), value(1)] == pytest.approx([1, 2])


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("wrap", ["plain", "jit", "jit in a scan", "checkpoint"])
def test_the_same_code_with_other_data_gets_its_own_answer(wrap, size):
    """JAX writes small data into a program, and passes large data beside it."""

    def value(shift):
        data = jnp.zeros(size).at[-1].set(shift * size)

        def plain(x):
            return jnp.mean(data + x[0])

        def scanned(x):
            return jax.lax.scan(lambda total, _: (total + jax.jit(plain)(x), 0), 0.0, length=1)[0]

        f = {"jit": jax.jit(plain), "jit in a scan": scanned, "checkpoint": jax.checkpoint(plain)}
        return float(cvjax.estimate(f.get(wrap, plain), X, score=S, method=LINEAR).value)

    assert [value(shift) for shift in (1.0, 5.0)] == pytest.approx([1, 5])
    data = jax.device_put(np.arange(size * 1.0))
    cvjax.estimate(jax.jit(lambda x: jnp.mean(data + x[0])), X, score=S, method=LINEAR)
    with compilations() as seen:
        cvjax.estimate(jax.jit(lambda x: jnp.mean(data + x[0])), X, score=S, method=LINEAR)
    assert not seen


def test_the_same_code_on_another_variable_gets_its_own_answer():
    draws, scores = {"a": X[:, 0], "b": X[:, 1] + 5}, {"a": S[:, 0], "b": S[:, 1]}
    for name, truth in ("a", 0), ("b", 10):
        result = cvjax.estimate(lambda x, n=name: 2 * x[n], draws, score=scores, method=LINEAR)
        assert result.value == pytest.approx(truth, abs=1e-9)


def test_a_first_summary_compiles_only_the_users_functions():
    x = np.random.default_rng(0).normal(size=(2, 111, 7))
    with compilations() as seen:
        cvjax.summary(x, score=-x, chains=True, quantiles=0.5)
        assert not seen
        cvjax.summary(x, lambda v: -v @ v / 2, derived={"sum": jnp.sum}, chains=True)
    # The model and `derived` at the draws, the quantities further out, and two sets of derivatives.
    assert len(seen) == 5


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Only Linux lists memory maps.")
def test_a_loop_over_models_frees_its_programs(monkeypatch):
    def maps_after(constants):
        for constant in constants:
            cvjax.estimate(lambda x, c=constant: jnp.sin(c * x), X, score=S, method=LINEAR)
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    monkeypatch.setattr(compile, "_programs", type(compile._programs)())
    monkeypatch.setattr(compile, "_MOST_PROGRAMS", 2)
    before = maps_after([1.1, 1.2, 1.3])
    assert maps_after(np.linspace(0.1, 1, 30).tolist()) < before + 30


def test_the_threads_of_blas_are_restored():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        cvjax.estimate(X, X, score=S)
        assert threadpoolctl.threadpool_info() == before
