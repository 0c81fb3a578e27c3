import os
import subprocess
import sys

from tests import ROOT


def test_the_main_paths_with_optimisation_on():
    command = [sys.executable, "-m", "tests.optimised"]
    environment = os.environ | {"XLA_FLAGS": ""}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
