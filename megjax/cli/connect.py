"""``megjax connect``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import link_options as links
from . import options

_FILES = "Ambiguous files"


def command(
    table: Annotated[
        Path,
        typer.Argument(help="A text table, a .npy or .mat file, or a recording that MNE opens."),
    ],
    out: options.Out,
    sfreq: Annotated[
        float | None, typer.Option(help="Sampling rate in Hz, unless the file states it.")
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column", "--channel", help="A column or channel to use; repeat it. All by default."
        ),
    ] = None,
    event: links.Events = None,
    stim_channel: links.StimChannel = None,
    variable: Annotated[
        str | None, typer.Option(help="The array of a .mat or .npz file.", rich_help_panel=_FILES)
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(help="An array's axes, such as column,time,trial.", rich_help_panel=_FILES),
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark: . or ,", rich_help_panel=_FILES)
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="A code page, such as cp1252.", rich_help_panel=_FILES)
    ] = None,
    blocks: links.Blocks = None,
    orders: links.Orders = None,
    method: links.Method = "canonical",
    resamples: links.Resamples = None,
    alpha: links.Alpha = 0.05,
    seed: links.Seed = 0,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
    stim_mask: links.StimMask = None,
    stim_slope: links.StimSlope = None,
    stim_delay_ms: links.StimDelayMs = 0.0,
    stim_events: links.StimEvents = None,
    noise: Annotated[
        list[float] | None,
        typer.Option(help="Share of the variance that is white noise; once, or for each series."),
    ] = None,
    figures: options.Figures = None,
) -> None:
    """Find and test the directed links between any time series."""
    from ..io.tables.series import read_series
    from ..workflows.connect import connect

    data: Any = table
    columns = column or None
    if variable or axes or decimal or encoding:
        order = axes.replace(",", " ").split() if axes else None
        data = read_series(
            table,
            sfreq=sfreq,
            columns=columns,
            variable=variable,
            axes=order,
            decimal=decimal,
            encoding=encoding,
        )
    result = connect(
        data,
        sfreq=sfreq,
        columns=columns,
        event=event or None,
        stim_channel=stim_channel,
        n_blocks=blocks,
        orders=links.order_range(orders),
        method=method,
        n_resamples=resamples,
        alpha=alpha,
        seed=seed,
        out=out,
        overwrite=overwrite,
        progress=not quiet,
        stim_mask=stim_mask,
        stim_slope=stim_slope,
        stim_delay=stim_delay_ms / 1e3,
        stim_events=stim_events,
        noise=noise or None,
        figures=figures,
    )
    typer.echo(repr(result))
