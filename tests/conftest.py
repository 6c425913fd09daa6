import gc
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
# sympy and numba make millions of small objects, and a long run would keep searching them for cycles.
gc.set_threshold(100_000)
THOROUGH = Path(__file__).with_name("thorough.txt")


def pytest_configure(config):
    """Keep the user's kernel cache out of it. Workers inherit the folder, and so share kernels."""
    if getattr(config.option, "numprocesses", None):
        # Idle threads of torch and BLAS spin, and would starve the other workers.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    if "SDELANG_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="sdelang-tests-")
        os.environ["SDELANG_CACHE_DIR"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    thorough = tuple(
        line for line in THOROUGH.read_text(encoding="utf-8").splitlines() if line.startswith("tests/")
    )
    for item in items:
        if item.nodeid.startswith(thorough):
            item.add_marker("thorough")
        elif not item.get_closest_marker("slow"):
            item.add_marker("quick")


@pytest.fixture
def measured():
    """Measured data that cannot be distributed with the project. Once their folder is named, nothing skips."""
    if not os.environ.get("SDELANG_TEST_DATA"):
        pytest.skip(
            "needs measured data: gather the files listed in CONTRIBUTING.md, and set SDELANG_TEST_DATA"
        )
    return Path(os.environ["SDELANG_TEST_DATA"])
