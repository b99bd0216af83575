"""``megjax group``."""

from pathlib import Path
from typing import Any

import click

from ..workflows.flags import FIGURES, MATCH, OUTPUT, Flag, chosen
from .parsing import command

_GROUPS = Flag(
    "--groups",
    str,
    "Each person's group, in order, to compare groups.",
    convert=lambda text: [label.strip() for label in text.split(",")],
    metavar="A,A,B,B",
)


@command(*OUTPUT, FIGURES, _GROUPS, MATCH, *chosen(["alpha"]), argument="results", several=True)
def group(results: tuple[Path, ...], **settings: Any) -> None:
    """Match sources across people, and count, average and test their links.

    RESULTS are each person's folder, or result.nc.
    """
    from ..workflows.group import group

    click.echo(repr(group(list(results), **settings)))
