import json
import os
import socket
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from tests import ROOT, sharded

SLOW = pytest.mark.slow


def start(devices, *arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sharded", *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        text=True,
    )


def answer(process):
    try:
        output, _ = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


def assert_same(name, found, expected):
    if name == "auto":
        # The draws are spread differently, so sums are rounded differently.
        assert abs(found[0] - expected[0]) < 0.02 * expected[1]
    np.testing.assert_allclose(found, expected, rtol=0.02 if name == "auto" else 1e-5)


@pytest.mark.parametrize(
    "task, method",
    [
        pytest.param("explicit", "polynomial", marks=SLOW),
        pytest.param("chains", "auto", marks=SLOW),
        pytest.param("rows", "neural", marks=SLOW),
        pytest.param("rows", "lattice", marks=SLOW),
        pytest.param("explicit", "auto", marks=SLOW),
        pytest.param("rows", "training", marks=SLOW),
        pytest.param("explicit", "training", marks=SLOW),
    ],
)
@pytest.mark.filterwarnings("ignore::cvjax.SteinWarning")
def test_four_devices_give_the_answer_of_one(task, method):
    process = start(4, task, method)
    expected = sharded.run(method, *sharded.problem((4, 300) if task == "chains" else (1200,)))
    assert_same(method, answer(process), expected)


@SLOW
@pytest.mark.parametrize("method", ["polynomial", "auto"])
def test_two_processes_give_the_answer_of_one(method):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start(1, "cluster", method, port, index) for index in (0, 1)]
    expected = sharded.run(method, *sharded.problem((1200,)))
    for found in [answer(process) for process in processes]:
        assert_same(method, found, expected)


@SLOW
@pytest.mark.parametrize("method", ["polynomial", "auto", "neural"])
def test_traffic_does_not_grow_with_the_draws(method):
    few, many = answer(start(4, "traffic", method))
    assert 0 < many <= few


def beside_an_accelerator(code):
    """Run it with two CPU devices. The second is the default, and cvjax takes it for a GPU."""
    setup = """if True:
        import jax
        from cvjax._runtime import sharding

        device = jax.devices()[1]
        jax.config.update("jax_default_device", device)
        sharding._is_cpu = lambda other: other != device
    """
    options = {"cwd": ROOT, "env": os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, "text": True}
    command = [sys.executable, "-c", setup + "\n" + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@SLOW
def test_the_checks_for_a_gpu_pass_on_a_stand_in():
    beside_an_accelerator("from tests import gpu; gpu.main(device)")


def test_numpy_draws_stay_on_the_host_beside_an_accelerator():
    beside_an_accelerator("""
        import numpy as np
        import cvjax
        from tests.helpers import compilations
        from tests.hierarchies import Groups

        x = np.random.default_rng(0).normal(size=(70_000, 2))
        with compilations() as programs:
            cvjax.summary(x[:500], score=-x[:500], quantiles=0.5)
            result = cvjax.estimate(x**2, x, score=-x, method=cvjax.Polynomial(2))
        assert not programs
        np.testing.assert_allclose(result.value, 1, 1e-5)

        model, key = Groups(), jax.random.PRNGKey(0)
        result = cvjax.estimate(model.f, model.draws(0, 200), model.logdensity, key=key)
        assert result.members["conditional"].min() > 0.9
    """)


@pytest.mark.parametrize("module", ["tests.gpu", "benchmarks.gpu"])
def test_the_commands_for_a_gpu_fail_without_one(module):
    options = {"cwd": ROOT, "env": os.environ | {"JAX_PLATFORMS": "cpu"}, "text": True}
    done = subprocess.run([sys.executable, "-m", module], capture_output=True, **options)
    assert done.returncode == 1 and "no GPU" in done.stderr
