"""A command passes on just the flags that were given, in the names and units of the API."""

from pathlib import Path
from unittest import mock

import pytest

from tests.helpers import call_command


def passed(command, flags):
    with mock.patch(f"megjax.workflows.{command}.{command}") as workflow:
        assert call_command(command, "a.fif", "--out", "b", *flags.split()) == 0
    assert workflow.call_args.kwargs.pop("out") == Path("b")
    return workflow.call_args.kwargs


@pytest.mark.parametrize(
    ("command", "flags", "settings"),
    [
        ("analyze", "", {}),
        (
            "analyze",
            "--mains 0 --resamples 0 --quiet",
            {"mains": 0, "n_resamples": 0, "progress": False},
        ),
        ("analyze", "--origin-mm -1 0 45", {"origin": (-0.001, 0, 0.045)}),
        ("analyze", "--stim-slope - --stim-delay-ms -5", {"stim_slope": "-", "stim_delay": -0.005}),
        ("analyze", "--stim-mask 0xFF --lags 5,10", {"stim_mask": 255, "lags": [5, 10]}),
        ("analyze", "--label x --source-mm -50,0,90", {"positions": [[-0.05, 0, 0.09], "x"]}),
        ("compare", "--event 1+2 --event 3", {"events": [["1", "2"], ["3"]]}),
        ("compare", "--window-ms -100,0", {"windows": [[-0.1, 0]]}),
        (
            "connect",
            "--channel b --column a --orders 4 2",
            {"columns": ["b", "a"], "orders": range(2, 5)},
        ),
    ],
)
def test_flags_become_settings(command, flags, settings):
    assert passed(command, flags) == settings


def test_a_malformed_value_names_its_flag():
    ending = call_command("analyze", "a.fif", "--out", "b", "--source-mm", "1;2;3")
    assert "--source-mm is '1;2;3'; give 3 numbers" in ending


def test_an_interrupted_command_ends_as_shells_expect():
    with mock.patch("megjax.workflows.analyze.analyze", side_effect=KeyboardInterrupt):
        assert call_command("analyze", "a.fif", "--out", "b") == 130
