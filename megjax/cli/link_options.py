"""Options that ``analyze`` and ``connect`` share."""

from pathlib import Path
from typing import Annotated

import typer

_EVENTS, _MODEL = "Stimuli", "Model and tests"

Events = Annotated[
    list[str] | None,
    typer.Option(
        "--event",
        help="Trigger code or annotation; repeat it to pool several.",
        rich_help_panel=_EVENTS,
    ),
]
StimChannel = Annotated[
    str | None, typer.Option("--stim-channel", help="The trigger channel.", rich_help_panel=_EVENTS)
]
StimMask = Annotated[
    int | None,
    typer.Option(
        "--stim-mask",
        metavar="BITS",
        parser=lambda text: int(text, 10 if text.isdecimal() else 0),
        help="The trigger's bits to keep, such as 255 or 0xFF.",
        rich_help_panel=_EVENTS,
    ),
]
StimSlope = Annotated[
    str | None,
    typer.Option(
        "--stim-slope",
        metavar="SIGN",
        help="+ if pulses begin by rising and - if by falling; worked out if not given.",
        rich_help_panel=_EVENTS,
    ),
]
StimDelayMs = Annotated[
    float,
    typer.Option(
        "--stim-delay-ms",
        help="How long after its event a stimulus comes.",
        rich_help_panel=_EVENTS,
    ),
]
StimEvents = Annotated[
    Path | None,
    typer.Option(
        "--stim-events",
        help="A file of events, MNE's or BIDS's, in place of the recording's own.",
        rich_help_panel=_EVENTS,
    ),
]
Blocks = Annotated[
    int | None,
    typer.Option(
        "--blocks",
        min=2,
        help="Samples of the past that the model sees; about 50 ms if not given.",
        rich_help_panel=_MODEL,
    ),
]
Orders = Annotated[
    tuple[int, int] | None,
    typer.Option(
        "--orders",
        metavar="FROM TO",
        help="Model orders to try, both ends included.",
        rich_help_panel=_MODEL,
    ),
]
Method = Annotated[
    str, typer.Option("--method", help="canonical, hankel or var.", rich_help_panel=_MODEL)
]
Resamples = Annotated[
    int | None,
    typer.Option(
        "--resamples",
        min=0,
        help="Bootstrap resamples, usually 1000; 0 for no bands or tests.",
        rich_help_panel=_MODEL,
    ),
]
Alpha = Annotated[
    float,
    typer.Option("--alpha", help="Accepted chance of any false link.", rich_help_panel=_MODEL),
]
Seed = Annotated[
    int, typer.Option("--seed", min=0, help="Seed of the resampling.", rich_help_panel=_MODEL)
]


def order_range(ends: tuple[int, int] | None) -> range | None:
    """Convert ``--orders FROM TO`` to the API's list."""
    return None if ends is None else range(min(ends), max(ends) + 1)
