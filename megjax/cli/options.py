"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from ..numerics import InputError

_HEAD = "Head and sensors"

Out = Annotated[Path, typer.Option("--out", help="Folder for result.nc and report.html.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]
Figures = Annotated[
    str | None,
    typer.Option("--figures", metavar="FORMAT", help="Also write each figure, as svg or pdf."),
]
Sources = Annotated[
    int | None, typer.Option("--sources", min=1, help="Number of sources; counted if not given.")
]
OriginMm = Annotated[
    tuple[float, float, float] | None,
    typer.Option(
        "--origin-mm",
        metavar="X Y Z",
        help="Centre of the head in head coordinates, which makes the default head a sphere.",
        rich_help_panel=_HEAD,
    ),
]
HeadModel = Annotated[
    str,
    typer.Option(
        "--head",
        help="bem, template, sphere, layered-sphere, overlapping-spheres or single-shell; auto is "
        "the best that the inputs allow.",
        rich_help_panel=_HEAD,
    ),
]


def _of_head(flag: str, metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_HEAD)


Surface = Annotated[
    Path | None,
    _of_head("--surface", "FILE", "One or three surfaces: -bem.fif, or FreeSurfer's bem folder."),
]
Trans = Annotated[str | None, _of_head("--trans", "FILE", "Their coregistration (-trans.fif).")]
Modality = Annotated[
    str | None, _of_head("--modality", "NAME", "meg, eeg or both; by default MEG, if there is any.")
]
Montage = Annotated[
    str | None, _of_head("--montage", "NAME", "A standard cap of MNE's, to place the electrodes.")
]
Subject = Annotated[
    str | None,
    _of_head("--subject", "NAME", "A FreeSurfer subject, for surfaces, MRI slices and regions."),
]
SubjectsDir = Annotated[
    Path | None, _of_head("--subjects-dir", "DIR", "Where the subject is; by default SUBJECTS_DIR.")
]
SideFiles = Annotated[
    list[Path] | None,
    _of_head("--side-file", "FILE", "KIT's markers, points or head shape, or the like; repeat it."),
]
HeadFrame = Annotated[
    bool,
    typer.Option(
        "--head-frame", help="The sensors are given in head coordinates.", rich_help_panel=_HEAD
    ),
]


def metres(millimetres: tuple[float, ...] | None) -> tuple[float, ...] | None:
    """Convert a flag's millimetres to the API's metres."""
    return None if millimetres is None else tuple(value / 1e3 for value in millimetres)


def numbers(
    flag: str, texts: list[str] | None, count: int, unit: float
) -> list[list[float]] | None:
    """Convert a repeated flag, each with `count` numbers between commas, to the API's units."""
    rows = []
    for text in texts or ():
        try:
            rows.append([unit * float(cell) for cell in text.split(",")])
        except ValueError:
            rows.append([])
        if len(rows[-1]) != count:
            raise InputError(f"{flag} is {text!r}; give {count} numbers with commas between them")
    return rows or None
