import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib
import mne
import pytest

from megjax.numerics.compiler import make_room

pytest_plugins = ["tests.workflows.experiment"]

# Much of the tests' time is compilation, which these settings shorten and share among the
# workers and the commands that they start.
CACHE = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
if version("jaxlib").startswith("0.10."):
    FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", FLAGS)
for name, value in {
    "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", CACHE),
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_traceback_in_locations_limit": 0,
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
# A worker has one core, on which XLA's idle threads would spin.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("PJRT_NPROC", "1")
gc.set_threshold(100_000, 50, 100)
matplotlib.use("Agg")
mne.set_log_level("ERROR")


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    make_room()


@pytest.fixture(scope="session")
def shared():
    """The folder of public recordings, which is no part of the repository."""
    folder = Path(os.environ.get("MEGJAX_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the public recordings are absent; set MEGJAX_SHARED to their folder")
    return folder
