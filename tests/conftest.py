import json
import os

import jax
import pytest
from hypothesis import settings

from tests import REFERENCE, shapes  # noqa: F401 (the import hook looks `shapes` up on `tests`)

# Most of the suite's time is compilation, and the problems are too small to repay optimising.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# The workers already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # In pyproject.toml, this would import cvjax before jaxtyping's hook is in place.
    config.addinivalue_line("filterwarnings", "error::cvjax.CVJaxWarning")


@pytest.fixture(scope="session")
def zvcv():
    return json.loads((REFERENCE / "zvcv.json").read_text())


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
