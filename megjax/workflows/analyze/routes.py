"""The routes from a prepared recording to the filters for its sources."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...forward import Sensors
from ...inverse import Sources, find_sources
from ...inverse.evoked.sources import refit_sources, search_sources, with_whole_fields
from ...inverse.filters.bands import remixed_filters, sensor_filters
from ...inverse.filters.sensor_pairs import pair_weights, planar_pairs, strongest_pairs
from ...numerics import InputError
from ...numerics.tracing import to_host
from ...timeseries.evoked.averages import evoked_rank
from ..common.progress import Progress
from ..settings import Settings
from . import components
from .cautions import caution_about, check_found, no_response
from .components import Components
from .extraction import Extraction, filtered
from .given import at_places
from .linked import with_linked
from .prepare import Prepared, given_places


def find_filters(prepared: Prepared, settings: Settings, progress: Progress) -> Extraction:
    """Take a route to the sources and their filters, or filter for the given places."""
    if settings.positions is None:
        return ROUTES[settings.route](prepared, settings, progress)
    find = partial(_found, prepared, settings, progress) if settings.also_found else None
    return at_places(prepared, given_places(prepared.geometry, settings), find, progress)


def beamformer(prepared: Prepared, settings: Settings, progress: Progress) -> Extraction:
    """Fit dipoles to the average and to what is linked with it, and filter each band for them."""
    return _with_cautions(_found(prepared, settings, progress), progress)


def _found(prepared: Prepared, settings: Settings, progress: Progress) -> Extraction:
    assert prepared.head is not None
    progress.step("Fitting the sources")
    scene, constants = (prepared.sensors, prepared.head), prepared.constants.sources
    sources = to_host(
        find_sources(prepared.summary, *scene, n_sources=settings.n_sources, options=constants)
    )
    return _with_linked(prepared, sources, settings, progress)


def _with_linked(
    prepared: Prepared, sources: Sources, settings: Settings, progress: Progress
) -> Extraction:
    extraction = filtered(prepared, sources)
    return extraction if settings.n_sources else with_linked(prepared, extraction, progress)


def separate_first(prepared: Prepared, settings: Settings, progress: Progress) -> Extraction:
    """Kishida (2009): separate the recording, remix its evoked components, fit dipoles."""
    return _remixed(prepared, settings, progress, components.separate_first)


def honest(prepared: Prepared, settings: Settings, progress: Progress) -> Extraction:
    """Kishida (2012): the same, with components separated from the fluctuations alone."""
    return _remixed(prepared, settings, progress, components.honest)


def sensor_pairs(prepared: Prepared, settings: Settings, progress: Progress) -> Extraction:
    """Kishida (2004): separate, remix, and take the principal component of chosen sensor pairs."""
    sensors, summary = prepared.sensors, prepared.summary
    pairs = planar_pairs(sensors)
    chosen = named_pairs(sensors, settings.pairs) if settings.pairs else None
    if not (rank := int(evoked_rank(summary.parts, summary.white.matrix))):
        raise no_response(prepared)
    parts = components.separate_first(prepared, settings, progress)
    if chosen is None:
        chosen = np.asarray(
            strongest_pairs(pairs, parts.remix.response, settings.n_sources or rank)
        )
    weights = pair_weights(chosen, parts.remix.response, parts.remix.matrix)
    return Extraction(
        ["+".join(sensors.names[row] for row in pair) for pair in chosen],
        "T/m",
        sensor_filters(summary, weights),
        components=parts,
        places=np.asarray(sensors.positions)[chosen[:, 0]],
    )


ROUTES: dict[str, Callable[[Prepared, Settings, Progress], Extraction]] = {
    "beamformer": beamformer,
    "honest": honest,
    "separate-first": separate_first,
    "sensor-pairs": sensor_pairs,
}


def check_route(settings: Settings, n_runs: int = 1) -> None:
    """Refuse an unknown route, and options that the route would silently ignore."""
    route, has_places = settings.route, settings.positions is not None
    if not has_places and (
        settings.directions is not None or settings.frame != "head" or settings.also_found
    ):
        raise InputError(
            "directions, a frame and --also-found go with given places; add --source-mm or "
            "--label (positions= in Python)"
        )
    if route not in ROUTES:
        raise InputError(f"there is no route {route!r}; choose one of {', '.join(ROUTES)}")
    if settings.pairs and route != "sensor-pairs":
        raise InputError("pairs are named, but the route uses none; choose --route sensor-pairs")
    if settings.components is not None and route == "beamformer":
        raise InputError("components are named, but the route has none; choose --route honest")
    if settings.n_sources is not None and settings.n_sources < 1:
        raise InputError(f"n_sources is {settings.n_sources}; ask for one or more")
    if route != "beamformer" and (n_runs > 1 or has_places):
        raise InputError(
            f"the route {route} finds the sources of one run; for several runs or given places, "
            "leave out --route"
        )
    if has_places and settings.n_sources is not None and not settings.also_found:
        raise InputError(
            "places are given, so no source is fitted; leave out --sources, or add --also-found"
        )


def _remixed(
    prepared: Prepared, settings: Settings, progress: Progress, separate: Callable[..., Components]
) -> Extraction:
    assert prepared.head is not None
    progress.step("Counting the sources")
    scene = prepared.summary, prepared.sensors, prepared.head
    counted, response = search_sources(*scene, settings.n_sources, prepared.constants.sources)
    counted = to_host(counted)
    whole = _with_linked(prepared, counted, settings, progress).sources
    assert whole is not None
    parts, count = separate(prepared, settings, progress), len(counted.positions)
    if int(parts.remix.rank) < count:
        raise InputError(
            f"the evoked components are too few to tell {count} sources apart; use the beamformer "
            "route, other lags, or name more components with --component"
        )
    sources = to_host(refit_sources(response, counted, parts.remix))
    check_found(prepared, sources)
    sources = with_whole_fields(sources, whole if len(whole.positions) == count else counted)
    before = np.asarray(counted.positions)
    moved = max(min(math.dist(new, old) for old in before) for new in sources.positions)
    if moved > prepared.constants.components.moved:
        progress.caution(
            f"The separation has moved a source {1e3 * moved:.0f} mm from where the whole average "
            "puts it; prefer the beamformer route for this recording."
        )
    best = filtered(prepared, sources)
    filters = remixed_filters(prepared.summary, best.filters, sources.patterns, parts.remix.matrix)
    extraction = best._replace(filters=filters, components=parts)
    if len(whole.positions) > count:
        progress.caution(
            "A further source leads or follows these, and this route cannot separate it. A path "
            "through it can pass for a link, so none counts as significant; use the beamformer "
            "route."
        )
        extraction = extraction._replace(doubt=(np.ones(count, bool), "a source is left out"))
    return _with_cautions(extraction, progress)


def _with_cautions(extraction: Extraction, progress: Progress) -> Extraction:
    assert extraction.sources is not None
    caution_about(extraction.sources, extraction.names, progress)
    return extraction


def named_pairs(sensors: Sensors, names: Sequence[str | Sequence[str]]) -> np.ndarray:
    """Return the pairs that hold the named channels; either or both of a pair may be named."""
    pairs, found = planar_pairs(sensors), []
    labels = [{_key(sensors.names[row]) for row in pair} for pair in pairs]
    for name in names:
        wanted = {
            _key(one)
            for one in (name.replace("+", ",").split(",") if isinstance(name, str) else name)
        }
        matches = [pair for pair, held in zip(pairs, labels, strict=True) if wanted <= held]
        if not matches:
            raise InputError(
                f"{name} is not in a pair of good planar gradiometers; name one such as "
                f"{sensors.names[pairs[0, 0]]}"
            )
        found.append(matches[0])
    if any(a[0] == b[0] for a, b in itertools.combinations(found, 2)):
        raise InputError("a pair of gradiometers is named twice; name each once")
    return np.array(found)


def _key(name: str) -> str:
    return name.replace(" ", "").upper()
