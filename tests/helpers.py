import sys
import warnings
from unittest import mock

import numpy as np
import pytest

from megjax.cli import main


def relative_error(value, reference):
    """The error by relative norm: `allclose` takes tesla-scale data for its own negative."""
    value, reference = (np.asarray(x) + np.float64(0) for x in (value, reference))
    assert value.shape == reference.shape
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def call_command(*arguments):
    """Run `megjax` in this process; return its exit status, or the sentence that it ends with."""
    with (
        mock.patch.object(sys, "argv", ["megjax", *map(str, arguments)]),
        mock.patch.object(warnings, "formatwarning"),
        mock.patch("signal.signal"),
        mock.patch("gc.set_threshold"),
        mock.patch("megjax.cli.process.keep_memory"),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    return ending.value.code
