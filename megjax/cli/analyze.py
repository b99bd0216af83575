"""``megjax analyze``."""

from pathlib import Path
from typing import Any

import click

from ..workflows.flags import ANALYZE
from .parsing import command


@command(*ANALYZE, argument="recording", several=True)
def analyze(recording: tuple[Path, ...], **settings: Any) -> None:
    """Find the sources of a recording, or take given ones, and the links between them.

    RECORDING is continuous data or epochs that MNE opens; one or more runs.
    """
    from ..workflows.analyze import analyze

    click.echo(repr(analyze(recording, **settings)))
