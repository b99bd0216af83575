"""The route to sources that the user names, alone or beside those that are found."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...inverse import Sources, given_sources
from ...inverse.ongoing.given import joined_sources
from ...io.anatomy.places import Places
from ...numerics import InputError, Status
from ...numerics.errors import listed
from ...numerics.tracing import to_host
from ..common.progress import Progress
from .cautions import NoResponse, caution_about
from .extraction import Extraction, filtered
from .linked import with_linked
from .prepare import Prepared


def at_places(
    prepared: Prepared, places: Places, find: Callable[[], Extraction] | None, progress: Progress
) -> Extraction:
    """Filter for the given places, for any sources that `find` adds, and for what drives them."""
    progress.step("Filtering for the given places")
    sources, count = _described(prepared, places.positions, places.directions), len(places.names)
    if sources.status != Status.OK:
        raise InputError("the data cannot tell the given places apart; give fewer")
    for number in np.flatnonzero(~np.asarray(sources.reliable)):
        progress.caution(
            f"The activity at {places.names[number]} does not stand out, or belongs to a stronger "
            "source nearby, so none of its links counts as significant; check its place."
        )
    if find is not None and not prepared.summary.plan.resting:
        sources = _beside_found(prepared, sources, find, progress)
    shown = len(sources.positions)
    extraction = with_linked(prepared, filtered(prepared, sources), progress)
    assert extraction.sources is not None
    sources = extraction.sources
    stem, numbers = ("X", range(1, 99)) if find is None else ("S", range(count + 1, 199))
    free = (name for number in numbers if (name := f"{stem}{number}") not in places.names)
    names = places.names + [next(free) for _ in sources.positions[count:]]
    caution_about(sources, names, progress, count, shown)
    if others := [
        f"{name} at ({', '.join(f'{1e3 * x:.0f}' for x in place)}) mm"
        for name, place in zip(names[shown:], sources.positions[shown:], strict=True)
    ]:
        progress.caution(
            f"Activity elsewhere leads or follows these sources: {listed(others)}. It is part of "
            "the model, so a path through it is no link"
            + ("; --also-found shows its links." if find is None else ".")
        )
    return extraction._replace(names=names, given=places, n_others=len(others) * (find is None))


def _described(prepared: Prepared, positions: np.ndarray, directions: Any = None) -> Sources:
    assert prepared.head is not None
    constants, scene = prepared.constants, (prepared.sensors, prepared.head)
    options: Any = {"options": constants.sources, "filter_options": constants.filters}
    return to_host(
        given_sources(prepared.summary, positions, *scene, directions=directions, **options)
    )


def _beside_found(
    prepared: Prepared, given: Sources, find: Callable[[], Extraction], progress: Progress
) -> Sources:
    """Add the sources that are found, but for those that are a given one."""
    try:
        found = find().sources
    except NoResponse:
        progress.caution("There is no evoked response, so no source of one was added.")
        return given
    assert found is not None
    gaps = np.array([min(math.dist(x, y) for y in given.positions) for x in found.positions])
    given = given._replace(gof=found.gof, complete=found.complete)
    return joined_sources(given, found, gaps > prepared.constants.sources.widest[0])
