import json
import os
import subprocess
import sys

import jax
import jaxtyping
import pytest
from hypothesis import settings

from tests import REFERENCE, shapes  # noqa: F401 (the import hook looks `shapes` up on `tests`)

# Most of the suite's time is compilation, and the problems are too small to repay optimising.
# XLA reads its flags once and exits at an unknown one, so another process tries each first.
if "XLA_FLAGS" not in os.environ:
    flags = "--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"
    trial = [sys.executable, "-c", "import jax; jax.jit(abs)(1)"]
    tried = {
        flag: subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
        for flag in flags
    }
    os.environ["XLA_FLAGS"] = " ".join(flag for flag in flags if not tried[flag].returncode)
# The workers already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # In pyproject.toml, this would import cvjax before jaxtyping's hook is in place.
    config.addinivalue_line("filterwarnings", "error::cvjax.CVJaxWarning")


@pytest.fixture(autouse=True)
def shapes_unless_repeated(request):
    """Checking shapes takes longer than a small estimate does, so tests of many runs go without."""
    repeats = any(map(request.node.get_closest_marker, ("filterwarnings", "hypothesis", "repeats")))
    jaxtyping.config.update("jaxtyping_disable", repeats)


@pytest.fixture(scope="session")
def zvcv():
    return json.loads((REFERENCE / "zvcv.json").read_text())


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
