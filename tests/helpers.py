import subprocess
import sys

import numpy as np


def relative_error(value, reference):
    """The error by relative norm: `allclose` takes tesla-scale data for its own negative."""
    value, reference = (np.asarray(x) + np.float64(0) for x in (value, reference))
    assert value.shape == reference.shape
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def run_command(*arguments):
    """Run `megjax` in a process of its own."""
    command = [sys.executable, "-m", "megjax", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)
