"""``megjax compare``, which has the flags of ``analyze`` and a few of its own."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from ..numerics import InputError
from . import analyze, options

_PANEL = "Conditions"


def _own(
    event: Annotated[
        list[str] | None,
        typer.Option(
            help="A condition's trigger code or annotation; repeat it. A+B pools two.",
            rich_help_panel=_PANEL,
        ),
    ] = None,
    window_ms: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FROM,TO",
            help="A time after the stimulus; repeat it to compare windows.",
            rich_help_panel=_PANEL,
        ),
    ] = None,
    by_run: Annotated[
        bool,
        typer.Option("--by-run", help="Each recording is a condition.", rich_help_panel=_PANEL),
    ] = False,
) -> None:
    """The flags that `command` has in place of those of ``analyze``, or beside them."""


def command(**flags: Any) -> None:
    """Test whether the links differ between conditions, or between windows of time."""
    from ..workflows.compare import compare

    given = analyze.arguments(flags)
    events = given.pop("event")
    if flags["by_run"]:
        runs = given["recording"]
        names = [Path(run).stem for run in runs]
        if len(set(runs)) < len(runs):
            raise InputError("a recording is given twice; give each condition once")
        unique = names if len(set(names)) == len(names) else map(str, runs)
        given |= {"recording": dict(zip(unique, runs, strict=True)), "event": events}
    elif events:
        given["events"] = [event.split("+") for event in events]
    windows: Any = options.numbers("--window-ms", flags["window_ms"], 2, 1e-3)
    typer.echo(repr(compare(windows=windows, **given)))


_FLAGS = {**inspect.signature(analyze.command).parameters, **inspect.signature(_own).parameters}
vars(command)["__signature__"] = inspect.Signature(list(_FLAGS.values()))
command.__annotations__ = {name: flag.annotation for name, flag in _FLAGS.items()}
