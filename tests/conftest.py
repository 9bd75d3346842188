import gc
import os
import re
from importlib import metadata
from pathlib import Path

# Before NumPy loads: OpenBLAS's idle threads spin, and starve the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# XLA's older code generator compiles a quarter faster. A version without the flag would abort.
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The second one is for tests/core/test_derivatives.py and its like; all else runs on the first.
jax.config.update("jax_num_cpu_devices", 2)
# The suite's time goes into tracing and compiling, hardly at all into running what XLA compiled.
jax.config.update("jax_disable_most_optimizations", True)
# Commands would otherwise write to the user's own cache.
os.environ["ESTIMATION_CACHE"] = ""
gc.set_threshold(100_000, 50, 100)

FAMILY = re.compile(r"(?<![a-z])(body|calibrat|hand|mecanum|orientation|pendulum|validation)")
ABOUT_FAMILIES = ("tests/models/", "tests/test_docs.py", "tests/test_experiments.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A family's tests, page and experiments go to one process, and share its compiled code."""
    for item in items:
        file, parameters = item.nodeid.partition("::")[0], item.nodeid.partition("[")[2]
        family = file.startswith(ABOUT_FAMILIES) and FAMILY.search(f"{file} {parameters}")
        item.add_marker(pytest.mark.xdist_group(family[1] if family else file))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real recordings in ../shared/data")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    if (
        len(Path("/proc/self/maps").read_bytes().splitlines() if Path("/proc").is_dir() else [])
        > 30_000
    ):
        jax.clear_caches()
        gc.collect()
