"""Break the product on purpose, and check that the tests notice.

usage: python -m tests.mutations [NAME...]
"""

import dataclasses
import os
import subprocess
import sys
from unittest import mock

import pytest

TESTS = "tests/methods/test_auto.py", "tests/api/test_quantile.py"
NAMES = (
    "plain",
    "doubled",
    "halved",
    "ControlFunctional",
    "PolynomialFields",
    "Steps",
    "Curvature",
    "BentFields",
    "Kinks",
)


def broken(name):
    from benchmarks.families import switched_off
    from cvjax._results import finish

    def respond(response, mean, plain, *rest, real=finish.respond):
        factor = {"doubled": 4, "halved": 1 / 4}.get(name, 1)
        mean = dataclasses.replace(mean, variance=factor * mean.variance)
        return real(response, plain if name == "plain" else mean, plain, *rest)

    return mock.patch.object(finish, "respond", respond) if name.islower() else switched_off(name)


@pytest.fixture(autouse=True)
def mutation():
    with broken(os.environ["CVJAX_MUTATION"]):
        yield


if __name__ == "__main__":
    survived = []
    for name in sys.argv[1:] or NAMES:
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-qx",
            "-p",
            "tests.mutations",
            "-m",
            "not slow",
            *TESTS,
        ]
        done = subprocess.run(
            command, env=os.environ | {"CVJAX_MUTATION": name}, capture_output=True, text=True
        )
        caught = [line for line in done.stdout.splitlines() if line.startswith("FAILED")]
        print(f"{name}: {caught[0] if caught else 'not caught'}", flush=True)
        survived += [name] * (not caught)
    sys.exit(bool(survived))
