import subprocess
import sys

import numpy as np

import megjax as mj


def test_a_table_loads_no_host_library():
    script = """
import sys, numpy as np, megjax as mj
fit = mj.inverse.DipoleFit(np.full((1, 3), 0.0625), np.ones((1, 3, 2)), 0.5, 0)
assert "<td>62.5</td>" in fit._repr_html_()
assert not {"mne", "matplotlib", "xarray"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_long_batch_is_cut_short():
    mixing = np.broadcast_to(np.diag([3.0, 1.0]), (15, 2, 2))
    page = mj.separation.Separation(mixing, None, 2, 0.0, np.ones(15, int))._repr_html_()
    assert "<td>9, 0</td><td>90.0</td><td>NOT_CONVERGED</td>" in page
    assert "batch, component" in page and "10 more rows" in page
