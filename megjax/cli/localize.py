"""``megjax localize``."""

from pathlib import Path
from typing import Annotated

import typer

from ..numerics import InputError
from . import options

Span = tuple[float, float]


def command(
    evoked: Annotated[Path, typer.Argument(help="An average: -ave.fif, or FieldTrip's.")],
    time_ms: Annotated[Span, typer.Option(metavar="FROM TO", help="The window to fit.")],
    out: options.Out,
    sources: options.Sources = None,
    origin_mm: options.OriginMm = None,
    condition: Annotated[
        str | None, typer.Option(help="Name or number of the average, if the file holds several.")
    ] = None,
    baseline_ms: Annotated[
        Span | None,
        typer.Option(metavar="FROM TO", help="The baseline; all before the stimulus if not given."),
    ] = None,
    no_baseline: Annotated[bool, typer.Option("--no-baseline", help="Remove no offset.")] = False,
    noise_cov: Annotated[Path | None, typer.Option(help="A noise covariance (-cov.fif).")] = None,
    head: options.HeadModel = "auto",
    surface: options.Surface = None,
    trans: options.Trans = None,
    fixed: Annotated[bool, typer.Option("--fixed", help="Keep each direction fixed.")] = False,
    mirror: Annotated[bool, typer.Option("--mirror", help="Fit mirror-symmetric pairs.")] = False,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
    modality: options.Modality = None,
    montage: options.Montage = None,
    subject: options.Subject = None,
    subjects_dir: options.SubjectsDir = None,
    head_frame: options.HeadFrame = False,
) -> None:
    """Fit dipoles to a time window of an average. Also writes dipoles.dip."""
    from ..workflows.localize import localize

    if no_baseline and baseline_ms is not None:
        raise InputError("--baseline-ms and --no-baseline contradict each other; give one of them")
    result = localize(
        evoked,
        window=_seconds(time_ms),
        n_sources=sources,
        condition=condition,
        baseline=not no_baseline if baseline_ms is None else _seconds(baseline_ms),
        noise_cov=noise_cov,
        origin=options.metres(origin_mm),
        head=head,
        surface=surface,
        trans=trans,
        orientation="fixed" if fixed else "rotating",
        mirror=mirror,
        out=out,
        overwrite=overwrite,
        progress=not quiet,
        modality=modality,
        montage=montage,
        subject=subject,
        subjects_dir=subjects_dir,
        head_frame=head_frame,
    )
    typer.echo(f"{result!r}\n\nGoodness of fit: {float(result['gof']):.1%}")


def _seconds(milliseconds: Span) -> Span:
    return milliseconds[0] / 1e3, milliseconds[1] / 1e3
