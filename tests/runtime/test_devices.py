import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import sharded

SLOW = pytest.mark.slow


def start(devices, *arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sharded", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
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
    ],
)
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
