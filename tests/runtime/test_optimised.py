import os
import subprocess
import sys

import pytest

from tests import ROOT


@pytest.mark.parametrize(
    "names",
    [
        ["default", "polynomial", "lasso", "kernel"],
        pytest.param(["compiled default"], marks=pytest.mark.slow),
    ],
)
def test_the_main_paths_with_optimisation_on(names):
    command = [sys.executable, "-m", "tests.optimised", *names]
    environment = os.environ | {"XLA_FLAGS": ""}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
