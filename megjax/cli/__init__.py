"""The ``megjax`` command. Each subcommand is a module with a function ``command``."""

import importlib
import signal
import sys
import warnings
from importlib.metadata import version
from typing import Annotated

import typer

from ..numerics import InputError
from ..numerics.compiler import use_cache
from . import process

COMMANDS = ("demo", "analyze", "compare", "group", "connect", "localize", "sweep")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"megjax {version('megjax')}")
        raise typer.Exit


def _overview(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find MEG sources and the directed couplings between them."""


def make_app() -> typer.Typer:
    """Return the command with all its subcommands."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_overview)
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"{__name__}.{name}").command)
    return app


def main() -> None:
    """Run the command. What cannot be analysed ends in one sentence and exit status 1."""
    process.start_quickly()
    if "sweep" not in sys.argv[1:2]:  # A sweep needs its memory back.
        process.keep_memory()
    use_cache()
    # A scheduler's SIGTERM unwinds like Ctrl-C, so that scratch files are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        process.run_on_one_stack(lambda: make_app()(prog_name="megjax"))
    except InputError as error:
        sys.exit(f"Error: {str(error).rstrip('.')}.")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        sys.exit(f"Error: {error.strerror or error}{where}; check the path and the free space.")
