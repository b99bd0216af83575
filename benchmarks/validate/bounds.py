"""The rates that the rows must keep: the tests' stated levels, and the share of links found."""

from fnmatch import fnmatch
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

CHANCE = 0.001  # with which a rate that is just kept is said to be broken


class Bound(NamedTuple):
    """In the `rows` that have it, a `figure` is a share of the runs, or `of` another figure."""

    rows: str
    figure: str
    least: float = 0.0
    most: float = 1.0
    of: str | None = None


BOUNDS = [
    *(Bound("*", figure, most=0.05) for figure in ("false", "false link", "false difference")),
    *(Bound(rows, "coupled", most=0.05) for rows in ("mixed-pairs", "series-unlinked")),
    *(Bound("no-response", f"a source at the rate {x}", most=x) for x in (0.02, 0.5)),
    Bound("series-one-link", "delay held", least=0.95),
    Bound("series-one-link", "bands that hold", least=0.95, of="bands of size"),
    Bound("radius", "within radius", least=0.95, of="sources"),
    Bound("radius", "beyond 15% of it", least=0.5, of="sources"),
    Bound("*", "found", least=0.75, of="links"),
    Bound("retina", "found", least=0.9, of="clear"),
    *(
        Bound(rows, "found", least=0.9)
        for rows in ("series-noisy-*", "strangers-planted", "study-gain", "study-delay")
    ),
]
# These rows measure known limits: a common drive that the model lacks does give false links.
LIMITS = "series-shared-*", "cortex-median-connected-unlinked"


def broken_bounds(row, outcomes):
    """Name the rates that chance cannot explain. A few runs show only a gross fault."""
    if any(fnmatch(row, pattern) for pattern in LIMITS):
        return []
    broken = []
    for rows, figure, least, most, of in BOUNDS:
        runs = [x for x in outcomes if figure in x and (of is None or of in x)]
        if not fnmatch(row, rows) or not runs:
            continue
        count = int(np.sum([x[figure] for x in runs]))
        total = len(runs) if of is None else int(np.sum([x[of] for x in runs]))
        if min(binom.cdf(count, total, least), binom.sf(count - 1, total, most)) < CHANCE:
            broken.append(f"{row}: {figure} in {count} of {total}, not {least:.0%} to {most:.0%}")
    return broken
