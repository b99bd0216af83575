import subprocess
import sys
from pathlib import Path


def test_bulk_arrays_are_checked_on_their_device():
    command = [sys.executable, "-m", "tests.numerics.two_devices"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
