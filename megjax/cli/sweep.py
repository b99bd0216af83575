"""``megjax sweep``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..workflows.flags import OUTPUT, Flag, chosen, in_panel
from .parsing import command

_SCHEDULER = Flag("--scheduler", str, "Run on this Dask scheduler's workers.", metavar="ADDRESS")
_BIDS = in_panel(
    "BIDS studies",
    Flag("--task", str, "The task, if there are several."),
    Flag("--session", str, "The session, if a person has several."),
    Flag(
        "--condition",
        list[str],
        "An event to compare; repeat it. A+B pools two.",
        "conditions",
        lambda events: [event.split("+") for event in events],
    ),
    Flag("--group-by", str, "The groups' column of participants.tsv.", metavar="COLUMN"),
)
# These count as if they stood in the TOML file, which converts them.
_AS_IN_THE_FILE = [
    *chosen(["modality", "surface", "trans", "event"]),
    replace(*chosen(["origin_mm"]), setting="origin_mm", convert=list),
]


@command(*OUTPUT, _SCHEDULER, *_BIDS, *_AS_IN_THE_FILE, argument="config")
def sweep(
    config: Path,
    out: Path,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **defaults: Any,
) -> None:
    """Analyse every person of a BIDS study and then the group, or recordings over a grid.

    CONFIG is a BIDS folder, or a TOML file of settings. If the sweep is interrupted, the same
    command resumes it.
    """
    from ..io.files.text import as_path
    from ..sweeps.commands.file import read_study
    from ..sweeps.commands.recordings import sweep_recordings
    from ..sweeps.commands.study import sweep_study
    from ..viz.reports.sweep import count_messages, stability_tables

    for name in defaults.keys() & {"surface", "trans"}:
        # The file's own paths count from its folder, and these from here.
        file = str(defaults[name])
        defaults[name] = file if file == "fsaverage" else str(as_path(file).absolute())
    if (study := read_study(config, defaults)) is not None:
        result = sweep_study(study, out, client=scheduler, overwrite=overwrite, progress=progress)
        click.echo(repr(result))
        return
    result = sweep_recordings(
        config, out, client=scheduler, overwrite=overwrite, progress=progress, defaults=defaults
    )
    for title, table in stability_tables(result).items():
        click.echo(f"{title}\n{table.to_string(index=False, max_rows=60)}\n")
    for recording, message, cells in count_messages(result["cautions"]).values:
        click.echo(f"Caution, in {cells} cells of {recording}: {message}")
