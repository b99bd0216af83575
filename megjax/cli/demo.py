"""``megjax demo``."""

from pathlib import Path

import typer

from . import options


def command(
    out: options.Out = Path("demo-output"),
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Simulate a recording with a known link, and analyse it. Needs no data and no network."""
    from ..workflows.demo import demo

    comparison = demo(out, overwrite=overwrite, progress=not quiet)
    typer.echo(f"Simulated data: each route beside the truth\n{comparison.to_string(index=False)}")
    typer.echo(f"\nOpen {out / 'report.html'} in a browser.")
