import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep the user's kernel cache out of it. Workers inherit the folder, and so share kernels."""
    if getattr(config.option, "numprocesses", None):
        # Idle threads of torch and BLAS spin, and would starve the other workers.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    if "SDELANG_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="sdelang-tests-")
        os.environ["SDELANG_CACHE_DIR"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.fixture
def measured():
    """Measured data that cannot be distributed with the project."""
    folder = Path(os.environ.get("SDELANG_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the measured data sets are not here")
    return folder
