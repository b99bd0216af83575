"""``megjax demo``."""

from pathlib import Path

import click

from ..workflows.flags import OUTPUT
from .parsing import command


@command(*OUTPUT, required=())
def demo(out: Path = Path("demo-output"), overwrite: bool = False, progress: bool = True) -> None:
    """Simulate a recording with a known link, and analyse it.

    It needs no data and no network, and by default writes into demo-output.
    """
    from ..workflows.demo import demo

    comparison = demo(out, overwrite=overwrite, progress=progress)
    click.echo(f"Simulated data: each route beside the truth\n{comparison.to_string(index=False)}")
    click.echo(f"\nOpen {out / 'report.html'} in a browser.")
