"""``megjax compare``, which has the flags of ``analyze`` and a few of its own."""

from pathlib import Path
from typing import Any

import click

from ..numerics import InputError
from ..workflows.flags import ANALYZE, Flag, in_panel, rows, thousandths
from .parsing import command

_CONDITIONS = in_panel(
    "Conditions",
    Flag("--event", list[str], "A condition's code or annotation; repeat it. A+B pools two."),
    Flag(
        "--window-ms",
        list[str],
        "A time after the stimulus; repeat it to compare windows.",
        "windows",
        lambda texts: thousandths(rows(texts, 2)),
        "FROM,TO",
    ),
    Flag("--by-run", bool, "Each recording is a condition."),
)
_OTHERS = [flag for flag in ANALYZE if flag.name != "--event"]


@command(*_CONDITIONS, *_OTHERS, argument="recording", several=True)
def compare(recording: tuple[Path, ...], by_run: bool = False, **settings: Any) -> None:
    """Test whether the links differ between conditions, or between windows of time.

    RECORDING is continuous data or epochs that MNE opens; one or more runs.
    """
    from ..workflows.compare import compare

    if not by_run and "event" in settings:
        settings["events"] = [event.split("+") for event in settings.pop("event")]
    click.echo(repr(compare(_named(recording) if by_run else recording, **settings)))


def _named(runs: tuple[Path, ...]) -> dict[str, Path]:
    if len(set(runs)) < len(runs):
        raise InputError("a recording is given twice; give each condition once")
    by_stem = {run.stem: run for run in runs}
    return by_stem if len(by_stem) == len(runs) else {str(run): run for run in runs}
