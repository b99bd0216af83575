"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Out = Annotated[Path, typer.Option("--out", help="Folder for result.nc and report.html.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]
Sources = Annotated[
    int | None, typer.Option("--sources", min=1, help="Number of sources; counted if not given.")
]
OriginMm = Annotated[
    tuple[float, float, float] | None,
    typer.Option(
        "--origin-mm",
        metavar="X Y Z",
        help="Centre of the head in head coordinates; fitted to the head shape if not given.",
    ),
]
HeadModel = Annotated[
    str, typer.Option("--head", help="Head model: sphere, overlapping-spheres or single-shell.")
]


def metres(millimetres: tuple[float, ...] | None) -> tuple[float, ...] | None:
    """Convert a flag's millimetres to the API's metres."""
    return None if millimetres is None else tuple(value / 1e3 for value in millimetres)
