"""``megjax analyze``."""

from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from . import link_options as links
from . import options

_SEPARATION = "Published routes"
_INSTRUMENT = "SSS, head movement and references"
_GIVEN = "Sources that you name"
_AS_THEY_ARE = (
    *("recording", "route", "head", "stim_channel", "rate", "mains", "n_lags", "method", "alpha"),
    *("seed", "out", "overwrite", "surface", "trans", "modality", "montage", "subject"),
    *("subjects_dir", "stim_mask", "stim_slope", "stim_events", "head_frame", "sss", "calibration"),
    *("cross_talk", "movement", "also_found", "figures"),
)


def command(
    recording: Annotated[
        list[Path],
        typer.Argument(help="Continuous data or epochs that MNE opens; one or more runs."),
    ],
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
    source_mm: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y,Z",
            help="A source's place; repeat it. Then no events are needed.",
            rich_help_panel=_GIVEN,
        ),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A source in a region of the subject, or in a .label file; repeat it.",
            rich_help_panel=_GIVEN,
        ),
    ] = None,
    direction: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,Y,Z",
            help="Once for each source; from the data if not given.",
            rich_help_panel=_GIVEN,
        ),
    ] = None,
    mni: Annotated[
        bool, typer.Option("--mni", help="Those are MNI305 coordinates.", rich_help_panel=_GIVEN)
    ] = False,
    also_found: Annotated[
        bool,
        typer.Option(
            "--also-found", help="Add the sources that are found.", rich_help_panel=_GIVEN
        ),
    ] = False,
    figures: options.Figures = None,
) -> None:
    """Find the sources of a recording, or take given ones, and the links between them."""
    given = arguments(locals())
    from ..workflows.analyze import analyze

    typer.echo(repr(analyze(**given)))


def arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """Convert the flags to the arguments of `analyze`."""
    from ..inverse import InterferenceOptions

    given = SimpleNamespace(**flags)
    listed = given.lags.replace(",", " ").split()
    places = options.numbers("--source-mm", given.source_mm, 3, 1e-3) or []
    return {name: flags[name] for name in _AS_THEY_ARE} | {
        "origin": options.metres(given.origin_mm),
        "n_sources": given.sources,
        "event": given.event or None,
        "window": None if given.time_ms is None else tuple(x / 1e3 for x in given.time_ms),
        "lags": [int(lag) for lag in listed] if all(map(str.isdecimal, listed)) else given.lags,
        "components": given.component or None,
        "pairs": given.pair or None,
        "n_blocks": given.blocks,
        "orders": links.order_range(given.orders),
        "n_resamples": given.resamples,
        "progress": not given.quiet,
        "stim_delay": given.stim_delay_ms / 1e3,
        "side_files": given.side_file or None,
        "options": InterferenceOptions(keep=tuple(given.keep or ())),
        "references": not given.no_references,
        "positions": [*places, *(given.label or ())] or None,
        "directions": options.numbers("--direction", given.direction, 3, 1),
        "frame": "mni" if given.mni else "head",
    }
