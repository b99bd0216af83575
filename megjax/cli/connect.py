"""``megjax connect``."""

from pathlib import Path
from typing import Any

import click

from ..workflows.flags import FIGURES, LINKS, OUTPUT, STIMULI, Flag, in_panel
from .parsing import command

_SERIES = [
    Flag("--sfreq", float, "Sampling rate in Hz, unless the file states it."),
    Flag("--column", list[str], "One to use; repeat it.", "columns", aliases=("--channel",)),
    Flag("--noise", list[float], "Share of the variance that is white noise; once, or for each."),
]
_FILES = in_panel(
    "Ambiguous files",
    Flag("--variable", str, "The array of a .mat or .npz file."),
    Flag(
        "--axes",
        str,
        "An array's axes, such as column,time,trial.",
        convert=lambda text: text.replace(",", " ").split() or None,
    ),
    Flag("--decimal", str, "The decimal mark: . or ,"),
    Flag("--encoding", str, "A code page, such as cp1252."),
)


@command(*OUTPUT, FIGURES, *_SERIES, *STIMULI, *_FILES, *LINKS, argument="table")
def connect(table: Path, **settings: Any) -> None:
    """Find and test the directed links between any time series.

    TABLE is a text table, a .npy or .mat file, or a recording that MNE opens.
    """
    from ..io.tables.series import read_series
    from ..workflows.connect import connect

    data: Any = table
    if hints := {flag.key: settings.pop(flag.key) for flag in _FILES if flag.key in settings}:
        data = read_series(
            table, sfreq=settings.get("sfreq"), columns=settings.get("columns"), **hints
        )
    click.echo(repr(connect(data, **settings)))
