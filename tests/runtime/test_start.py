"""Compiled programs are few, and are reused."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from tests.helpers import assert_same_but_for_rounding, compilations, normal, quick_jit

QUADRATIC = cvjax.Polynomial(2)


@pytest.mark.parametrize("method", [QUADRATIC, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [203, 1500])
def test_results_do_not_depend_on_padding(method, n):
    def run(f, x):
        result = cvjax.estimate(f, x, score=-x, method=method)
        return result.value, result.stderr, result.plain_stderr, result.dof

    # A traced call is never padded.
    f, x, _ = normal(n=n)
    padded, traced = run(f, x), quick_jit(run)(f, x)
    if method is None and n > 1000:
        assert_same_but_for_rounding(padded[:2], traced[:2])
    else:
        np.testing.assert_allclose(padded, traced, rtol=1e-3 if method is None else 1e-7)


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
