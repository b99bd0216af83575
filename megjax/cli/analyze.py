"""``megjax analyze``."""

from pathlib import Path
from typing import Annotated

import typer

from . import link_options as links
from . import options

_SEPARATION = "Published routes"
_INSTRUMENT = "SSS, head movement and references"


def command(
    recording: Annotated[Path, typer.Argument(help="Continuous data or epochs that MNE opens.")],
    out: options.Out,
    sources: options.Sources = None,
    origin_mm: options.OriginMm = None,
    route: Annotated[
        str, typer.Option(help="beamformer, honest, separate-first or sensor-pairs.")
    ] = "beamformer",
    head: options.HeadModel = "auto",
    time_ms: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="FROM TO", help="Seek sources in this part of the response only."),
    ] = None,
    mains: Annotated[
        float | None, typer.Option(help="Mains frequency in Hz, or 0 to leave the line in.")
    ] = None,
    event: links.Events = None,
    stim_channel: links.StimChannel = None,
    rate: Annotated[
        float | None,
        typer.Option(help="Stimuli a second, if periodic and unmarked.", rich_help_panel="Stimuli"),
    ] = None,
    lags: Annotated[
        str,
        typer.Option(
            help="fractional, consecutive, multiples, or samples such as 5,10,20.",
            rich_help_panel=_SEPARATION,
        ),
    ] = "fractional",
    n_lags: Annotated[
        int, typer.Option(min=1, help="Number of lags.", rich_help_panel=_SEPARATION)
    ] = 7,
    component: Annotated[
        list[int] | None,
        typer.Option(help="An evoked component's number; repeat it.", rich_help_panel=_SEPARATION),
    ] = None,
    pair: Annotated[
        list[str] | None,
        typer.Option(
            help="A channel of a gradiometer pair; repeat it.", rich_help_panel=_SEPARATION
        ),
    ] = None,
    blocks: links.Blocks = None,
    orders: links.Orders = None,
    method: links.Method = "canonical",
    resamples: links.Resamples = None,
    alpha: links.Alpha = 0.05,
    seed: links.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
    surface: options.Surface = None,
    trans: options.Trans = None,
    modality: options.Modality = None,
    montage: options.Montage = None,
    subject: options.Subject = None,
    subjects_dir: options.SubjectsDir = None,
    stim_mask: links.StimMask = None,
    stim_slope: links.StimSlope = None,
    stim_delay_ms: links.StimDelayMs = 0.0,
    stim_events: links.StimEvents = None,
    side_file: options.SideFiles = None,
    head_frame: options.HeadFrame = False,
    keep: Annotated[
        list[str] | None,
        typer.Option(
            help="Interference to leave in: channels, overwhelming, stimulus, outside or lines; "
            "repeat it."
        ),
    ] = None,
    sss: Annotated[
        str,
        typer.Option(
            metavar="MODE",
            help="spatial, temporal or off; auto uses SSS only where it is called for.",
            rich_help_panel=_INSTRUMENT,
        ),
    ] = "auto",
    calibration: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The site's fine calibration (.dat).", rich_help_panel=_INSTRUMENT
        ),
    ] = None,
    cross_talk: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The site's cross-talk file (.fif).", rich_help_panel=_INSTRUMENT
        ),
    ] = None,
    movement: Annotated[
        str,
        typer.Option(
            metavar="FILE",
            help="Head positions (.pos), coils or off; auto follows coils that are driven.",
            rich_help_panel=_INSTRUMENT,
        ),
    ] = "auto",
    no_references: Annotated[
        bool,
        typer.Option(
            "--no-references",
            help="Do not regress out the reference channels.",
            rich_help_panel=_INSTRUMENT,
        ),
    ] = False,
) -> None:
    """Find the sources of a stimulus-locked recording, and the links between them."""
    from ..inverse import InterferenceOptions
    from ..workflows.analyze import analyze

    listed = lags.replace(",", " ").split()
    result = analyze(
        recording,
        origin=options.metres(origin_mm),
        n_sources=sources,
        route=route,
        head=head,
        event=event or None,
        stim_channel=stim_channel,
        rate=rate,
        window=None if time_ms is None else (time_ms[0] / 1e3, time_ms[1] / 1e3),
        mains=mains,
        lags=[int(lag) for lag in listed] if all(map(str.isdecimal, listed)) else lags,
        n_lags=n_lags,
        components=component or None,
        pairs=pair or None,
        n_blocks=blocks,
        orders=links.order_range(orders),
        method=method,
        n_resamples=resamples,
        alpha=alpha,
        seed=seed,
        out=out,
        overwrite=overwrite,
        progress=not quiet,
        surface=surface,
        trans=trans,
        modality=modality,
        montage=montage,
        subject=subject,
        subjects_dir=subjects_dir,
        stim_mask=stim_mask,
        stim_slope=stim_slope,
        stim_delay=stim_delay_ms / 1e3,
        stim_events=stim_events,
        side_files=side_file,
        head_frame=head_frame,
        options=InterferenceOptions(keep=tuple(keep or ())),
        sss=sss,
        calibration=calibration,
        cross_talk=cross_talk,
        movement=movement,
        references=not no_references,
    )
    typer.echo(repr(result))
