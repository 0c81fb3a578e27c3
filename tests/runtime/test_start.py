"""Compiled programs are few, and are reused."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from tests.helpers import compilations, normal, quick_jit

SLOW = pytest.mark.slow
QUADRATIC = cvjax.Polynomial(2)


@pytest.mark.parametrize(
    "method, n",
    [
        (QUADRATIC, 203),
        (cvjax.Polynomial(3), 3000),
        (cvjax.Kernel(ridge=1e-4), 103),
        (None, 203),
        pytest.param(None, 1500, marks=SLOW),
    ],
)
def test_numpy_and_jax_agree(method, n):
    def run(f, x, log_weights):
        result = cvjax.estimate(f, x, score=-x, method=method, log_weights=log_weights, chains=True)
        return (
            result.value,
            result.stderr,
            result.plain_stderr,
            result.dof,
            result.tail_k,
            result.stein_statistic,
        )

    f, x, _ = (array.reshape(2, n, -1) for array in normal(n=2 * n))
    arguments = f, x, 0.01 * np.sin(np.arange(2 * n)).reshape(2, n)
    for eager, traced in zip(run(*arguments), quick_jit(run)(*arguments)):
        np.testing.assert_allclose(eager, traced, rtol=1e-3 if method is None else 1e-7)


def test_long_runs_take_compiled_passes_to_the_same_answer(monkeypatch):
    f, x, s = normal(n=3000)
    on_host = cvjax.estimate(f, x, score=s, method=QUADRATIC)
    monkeypatch.setattr("cvjax._runtime.route.NUMPY_DRAWS", 2999)
    with compilations() as seen:
        compiled = cvjax.estimate(f, x, score=s, method=QUADRATIC)
    assert seen
    np.testing.assert_allclose(compiled.value, on_host.value, rtol=1e-9)
    np.testing.assert_allclose(compiled.stderr, on_host.stderr, rtol=1e-7)


def test_a_few_more_draws_compile_nothing_and_a_new_function_only_itself():
    f, x, s = normal(n=1010)
    cvjax.estimate(f[:1000], x[:1000], score=s[:1000], method=QUADRATIC)
    cvjax.estimate(lambda x: jnp.sin(x[:2]), x, score=s, method=QUADRATIC)
    with compilations() as seen:
        cvjax.estimate(f[:987], x[:987], score=s[:987], method=QUADRATIC)
        assert not seen
        cvjax.estimate(lambda x: jnp.cos(x[:2]), x, score=s, method=QUADRATIC)
    assert len(seen) == 1


@pytest.mark.parametrize(
    "method", ["Polynomial(1)", pytest.param("Auto()", marks=pytest.mark.slow)]
)
def test_a_second_process_finds_every_program_in_the_persistent_cache(method, tmp_path):
    code = (
        "import cvjax, numpy; x = numpy.random.default_rng(0).normal(size=(100, 2));"
        f"cvjax.estimate(lambda x: x**3, x, lambda x: -x @ x / 2, method=cvjax.{method})"
    )
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

    def stored():
        subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)
        return set(tmp_path.iterdir())

    first = stored()
    assert first and stored() == first
