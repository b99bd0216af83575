"""The ``megjax`` command. Each subcommand parses its flags, calls a workflow, and prints."""

import signal
import sys
import warnings

import click

from ..numerics import InputError
from ..numerics.compiler import use_cache
from . import process
from .analyze import analyze
from .compare import compare
from .connect import connect
from .demo import demo
from .group import group
from .localize import localize
from .sweep import sweep


@click.group(commands=[demo, analyze, compare, group, connect, localize, sweep])
@click.version_option(package_name="megjax", message="%(package)s %(version)s")
def app() -> None:
    """Find MEG sources and the directed couplings between them."""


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
        process.run_on_one_stack(lambda: app(prog_name="megjax", max_content_width=100))
    except InputError as error:
        sys.exit(f"Error: {str(error).rstrip('.')}.")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        sys.exit(f"Error: {error.strerror or error}{where}; check the path and the free space.")
