"""Which arrays a method is given, and the threads that NumPy works in."""

import dataclasses
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import cvjax
from cvjax._methods.joint import choice
from cvjax._runtime.arrays import on_host
from tests.helpers import compilations, normal, sample_of

LINEAR = cvjax.Polynomial(1)
seen = []


class Overriding(cvjax.Polynomial):
    def leave_folds_out(self, sample, folds, key, whole):
        seen.append(sample.scores)
        return super().leave_folds_out(sample, folds, key, whole=whole)


class Wrapping(cvjax.AbstractMethod):
    """It borrows the traits of a method that takes NumPy arrays."""

    host: bool = eqx.field(static=True)

    def train(self, sample, key):
        return LINEAR.train(sample=sample, key=key)

    def leave_folds_out(self, sample, folds, key, whole):
        seen.append(sample.scores)
        return LINEAR.leave_folds_out(sample, folds, key, whole)

    @property
    def traits(self):
        return dataclasses.replace(LINEAR.traits, compiles_itself=self.host)


@pytest.mark.parametrize("blended", [False, True])
@pytest.mark.parametrize(
    "method, concrete", [(Overriding(1), True), (Wrapping(True), True), (Wrapping(False), False)]
)
def test_a_users_fit_gets_jax_arrays(method, concrete, blended):
    _, x, s = normal()
    seen.clear()
    result = cvjax.estimate(x + 2, x, score=s, method=cvjax.Select([method]) if blended else method)
    np.testing.assert_allclose(result.value, 2, atol=1e-10)
    assert seen and all(isinstance(scores, jax.Array) for scores in seen)
    assert all(isinstance(scores, jax.core.Tracer) != concrete for scores in seen)


@pytest.mark.parametrize("method", [cvjax.Auto(), cvjax.Kernel(), LINEAR])
def test_our_fits_compile_nothing_when_called_with_jax_arrays(method):
    sample, key = jax.device_put(sample_of(*normal(n=61))), jax.random.key(0)
    with compilations() as programs:
        method.train(sample, key)
    assert not programs


@pytest.mark.parametrize("method", [cvjax.Auto(), cvjax.Select([cvjax.Auto()])])
def test_the_default_gets_its_derivatives_unrounded(method, monkeypatch, float32):
    x, seen, members = normal()[1].astype(np.float32), [], choice._own_for_means

    def watching(design, sample, *others):
        seen.append(sample.derivatives.covariance)
        return members(design, sample, *others)

    monkeypatch.setattr(choice, "_own_for_means", watching)
    cvjax.estimate(jnp.sin, x, lambda x: -x @ x / 2, method=method)
    (covariance,) = seen
    assert covariance.dtype == np.float64 and (covariance != covariance.astype(np.float32)).any()
    np.testing.assert_allclose(covariance, np.eye(3), atol=1e-5)


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with on_host():
        pass
    # In a thread that then ends, so that threadpoolctl lets any other take control.
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


def test_a_second_thread_can_limit_blas_after_the_first(two_blas_threads):
    with on_host():
        assert blas_threads() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(on_host()(blas_threads)).result() == {1}
    assert blas_threads() == {2}


def test_calls_that_overlap_give_blas_its_threads_back(two_blas_threads):
    inside, first_left = threading.Event(), threading.Event()

    @on_host()
    def second():
        inside.set()
        first_left.wait(60)
        return on_host()(blas_threads)()

    with ThreadPoolExecutor(1) as pool:
        with on_host():
            later = pool.submit(second)
            inside.wait(60)
        first_left.set()
        assert later.result() == {1}
    assert blas_threads() == {2}


def test_work_goes_on_after_the_main_thread_has_ended():
    code = """if True:
        import threading
        from cvjax._runtime.arrays import in_parallel

        def late():
            threading.main_thread().join()
            print(in_parallel(abs, range(-3, 0)))

        in_parallel(abs, range(3))
        threading.Thread(target=late).start()
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[3, 2, 1]\n", done.stderr
