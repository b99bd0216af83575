"""``megjax sweep``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import link_options as links
from . import options

_BIDS = "BIDS studies"


def command(
    config: Annotated[Path, typer.Argument(help="A BIDS folder, or a TOML file of settings.")],
    out: options.Out,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
    modality: options.Modality = None,
    surface: options.Surface = None,
    trans: options.Trans = None,
    task: Annotated[
        str | None, typer.Option(help="The task, if there are several.", rich_help_panel=_BIDS)
    ] = None,
    session: Annotated[
        str | None,
        typer.Option(help="The session, if a person has several.", rich_help_panel=_BIDS),
    ] = None,
    event: links.Events = None,
    condition: Annotated[
        list[str] | None,
        typer.Option(help="An event to compare; repeat it. A+B pools two.", rich_help_panel=_BIDS),
    ] = None,
    group_by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The groups' column of participants.tsv.", rich_help_panel=_BIDS
        ),
    ] = None,
    origin_mm: options.OriginMm = None,
) -> None:
    """Analyse every person of a BIDS study and then the group, or recordings over a grid.

    If it is interrupted, the same command resumes it.
    """
    from ..io.files.text import as_path
    from ..sweeps.recordings import sweep_recordings
    from ..sweeps.settings import read_study
    from ..sweeps.study import sweep_study
    from ..viz.reports.sweep import count_messages, stability_tables

    flags: dict[str, Any] = {"modality": modality, "task": task, "session": session, "event": event}
    flags |= {"conditions": [x.split("+") for x in condition or ()], "group_by": group_by}
    flags["origin_mm"] = list(origin_mm or ())
    defaults = {name: value for name, value in flags.items() if value}
    for name, file in ("surface", surface), ("trans", trans):
        if file is not None:  # The file's own paths count from its folder, and these from here.
            whole = as_path(file).absolute()
            defaults[name] = "fsaverage" if str(file) == "fsaverage" else str(whole)
    if (study := read_study(config, defaults)) is not None:
        result = sweep_study(study, out, client=scheduler, overwrite=overwrite, progress=not quiet)
        typer.echo(repr(result))
        return
    result = sweep_recordings(
        config, out, client=scheduler, overwrite=overwrite, progress=not quiet, defaults=defaults
    )
    for title, table in stability_tables(result).items():
        typer.echo(f"{title}\n{table.to_string(index=False, max_rows=60)}\n")
    for recording, message, cells in count_messages(result["cautions"]).values:
        typer.echo(f"Caution, in {cells} cells of {recording}: {message}")
