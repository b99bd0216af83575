"""``megjax sweep``."""

from pathlib import Path
from typing import Annotated

import typer

from . import options


def command(
    config: Annotated[Path, typer.Argument(help="A TOML file of recordings and settings.")],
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
) -> None:
    """Analyse recordings over a grid of settings, and report how stable the delays are.

    If it is interrupted, the same command resumes it.
    """
    from ..viz.sweep_report import stability_tables
    from ..workflows.sweep.recordings import sweep_recordings

    defaults = {} if modality is None else {"modality": modality}
    for name, file in ("surface", surface), ("trans", trans):
        if file is not None:  # The file's own paths count from its folder, and these from here.
            whole = Path(file).expanduser().absolute()
            defaults[name] = "fsaverage" if str(file) == "fsaverage" else str(whole)
    result = sweep_recordings(
        config, out, client=scheduler, overwrite=overwrite, progress=not quiet, defaults=defaults
    )
    for title, table in stability_tables(result).items():
        typer.echo(f"{title}\n{table.to_string(index=False, max_rows=60)}\n")
