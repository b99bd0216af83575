"""``megjax localize``."""

from pathlib import Path
from typing import Any

import click

from ..numerics import InputError
from ..workflows.flags import HEAD, N_SOURCES, OUTPUT, Flag, Span, thousandths
from .parsing import command

_FIT = [
    Flag("--time-ms", Span, "The window to fit.", "window", thousandths, "FROM TO"),
    Flag("--condition", str, "Name or number of the average, if the file holds several."),
    Flag("--baseline-ms", Span, "By default all before 0.", "baseline", thousandths, "FROM TO"),
    Flag("--no-baseline", bool, "Remove no offset."),
    Flag("--noise-cov", Path, "A noise covariance (-cov.fif)."),
    Flag("--fixed", bool, "Keep each direction fixed.", "orientation", lambda _: "fixed"),
    Flag("--mirror", bool, "Fit mirror-symmetric pairs."),
]


@command(*OUTPUT, N_SOURCES, *_FIT, *HEAD, argument="evoked", required=("--out", "--time-ms"))
def localize(evoked: Path, no_baseline: bool = False, **settings: Any) -> None:
    """Fit dipoles to a time window of an average. Also writes dipoles.dip.

    EVOKED is an average: -ave.fif, or FieldTrip's.
    """
    from ..workflows.localize import localize

    if no_baseline and "baseline" in settings:
        raise InputError("--baseline-ms and --no-baseline contradict each other; give one of them")
    settings.setdefault("baseline", not no_baseline)
    result = localize(evoked, **settings)
    click.echo(f"{result!r}\n\nGoodness of fit: {float(result['gof']):.1%}")
