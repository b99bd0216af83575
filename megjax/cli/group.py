"""``megjax group``."""

from pathlib import Path
from typing import Annotated

import typer

from . import link_options as links
from . import options


def command(
    results: Annotated[list[Path], typer.Argument(help="Each person's folder, or result.nc.")],
    out: options.Out,
    groups: Annotated[
        str | None,
        typer.Option(metavar="A,A,B,B", help="Each person's group, in order, to compare groups."),
    ] = None,
    match_mm: Annotated[
        float, typer.Option(help="How far a source may lie from the others' mean place.")
    ] = 30,
    alpha: links.Alpha = 0.05,
    figures: options.Figures = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Match sources across people, and count, average and test their links."""
    from ..workflows.group import group

    result = group(
        results,
        groups=None if groups is None else [label.strip() for label in groups.split(",")],
        reach=match_mm / 1e3,
        alpha=alpha,
        out=out,
        overwrite=overwrite,
        progress=not quiet,
        figures=figures,
    )
    typer.echo(repr(result))
