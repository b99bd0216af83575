"""The ``megjax`` command. Each subcommand is a module with a function ``command``."""

import atexit
import gc
import importlib
import os
import signal
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import jax
import typer

from ..numerics import InputError

COMMANDS = ("demo", "analyze", "connect", "localize", "sweep")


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


def _keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, so that a second run compiles nothing."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "megjax" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")


def _start_quickly() -> None:
    """Cut the time that goes into tracing and compiling, which is most of a command's."""
    # Only a sweep runs long enough to need its cycles collected.
    gc.set_threshold(100_000 if "sweep" in sys.argv[1:2] else 0, 50, 100)
    atexit.register(gc.freeze)  # Or the exit would spend a second on collecting JAX's traces.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # The older code generator compiles in half the time. An unknown flag is fatal to XLA.
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def main() -> None:
    """Run the command. What cannot be analysed ends in one sentence and exit status 1."""
    _keep_compiled_code()
    _start_quickly()
    # A scheduler's SIGTERM unwinds like Ctrl-C, so that scratch files are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        make_app()(prog_name="megjax")
    except InputError as error:
        sys.exit(f"Error: {str(error).rstrip('.')}.")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        sys.exit(f"Error: {error.strerror or error}{where}; check the path and the free space.")
