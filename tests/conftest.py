import os
from pathlib import Path

import jax
import matplotlib
import mne
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
mne.set_log_level("ERROR")


@pytest.fixture(scope="session")
def shared():
    """The folder of public recordings, which is no part of the repository."""
    folder = Path(os.environ.get("MEGJAX_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the public recordings are absent; set MEGJAX_SHARED to their folder")
    return folder
