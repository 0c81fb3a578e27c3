import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests import REFERENCE, shapes  # noqa: F401 (the import hook looks `shapes` up on `tests`)

# Most of the suite's time is compilation, and the problems are too small to repay optimising.
# XLA reads its flags once and exits at an unknown one, so another process asks which it knows.
if "XLA_FLAGS" not in os.environ:
    ask = "import cvjax, json; print(json.dumps(cvjax._runtime.compile.compiler_options(0) or {}))"
    known = json.loads(subprocess.check_output([sys.executable, "-c", ask]))
    os.environ["XLA_FLAGS"] = " ".join(f"--{name}={json.dumps(x)}" for name, x in known.items())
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
def room_to_compile():
    """Compiled programs are mapped into memory, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def zvcv():
    return json.loads((REFERENCE / "zvcv.json").read_text())


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
