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
        (cvjax.Kernel([cvjax.kernels.Gaussian(1.0), cvjax.kernels.Matern()], ridge=1e-4), 301),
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


@pytest.mark.parametrize("weighted", [False, True])
def test_a_long_run_compiles_nothing_and_agrees_with_the_compiled_route(weighted):
    f, x, s = normal(n=70_001)
    logs = 0.01 * np.sin(np.arange(len(x))) if weighted else None

    def run(f, x, s):
        result = cvjax.estimate(f, x, score=s, method=QUADRATIC, log_weights=logs)
        return result.value, result.stderr, result.plain_stderr, result.stein_statistic

    with compilations() as seen:
        eager = run(f, x, s)
    assert not seen
    for ours, traced, rtol in zip(eager, quick_jit(run)(f, x, s), (1e-9, 1e-7, 1e-7, 1e-6)):
        np.testing.assert_allclose(ours, traced, rtol=rtol)


def test_the_import_loads_no_method_and_the_first_use_may_be_inside_jit():
    code = """if True:
        import sys, cvjax, jax, numpy
        print([name for name in sys.modules if name.startswith("cvjax._methods")])
        with jax.checking_leaks():
            jax.make_jaxpr(lambda: [getattr(cvjax, name) for name in cvjax.__all__] and 0)()
        modules = [module for name, module in sys.modules.items() if name.startswith("cvjax")]
        print([x for m in modules for x in vars(m).values() if isinstance(x, jax.Array)])
        x = numpy.random.default_rng(0).normal(size=100)
        print(round(float(cvjax.estimate(x**2, x, score=-x).value), 3))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[]\n[]\n1.0\n", done.stderr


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
