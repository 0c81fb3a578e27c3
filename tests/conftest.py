import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Most of the suite's time is compilation, and the problems are too small to repay optimising.
# XLA reads its flags once and exits at an unknown one, so another process asks which it knows.
if "XLA_FLAGS" not in os.environ:
    ask = "import cvjax, json; print(json.dumps(cvjax._compile.compiler_options(True) or {}))"
    known = json.loads(subprocess.check_output([sys.executable, "-c", ask]))
    os.environ["XLA_FLAGS"] = " ".join(f"--{name}={json.dumps(x)}" for name, x in known.items())
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference results, which is not part of the repository."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI must have the reference results in ../shared")
        pytest.skip("the reference results in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def zvcv(shared):
    return json.loads((shared / "reference/zvcv.json").read_text())


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
