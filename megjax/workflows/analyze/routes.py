"""The routes from a prepared recording to the series of its sources."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...inverse import (
    BandFilters,
    EvidenceMap,
    Sources,
    add_linked_sources,
    band_filters,
    find_sources,
    lag_sums,
    linked_map,
    source_responses,
)
from ...inverse.bands import remixed_filters, sensor_filters
from ...inverse.sensor_pairs import pair_weights, planar_pairs, strongest_pairs
from ...inverse.series import blend_bands
from ...inverse.sources import refit_sources, search_sources
from ...numerics import InputError
from ...numerics.tracing import to_host
from ...timeseries.averages import evoked_rank
from ...timeseries.evoked import filtered_fluctuations
from ..common.couplings import Series
from ..common.link_variables import Variables
from ..common.progress import Progress
from ..common.variation import without_conditions, without_variation
from . import components
from .cautions import caution_about, check_found, no_response
from .components import Components
from .pairs import named_pairs
from .prepare import Prepared

_MOVED = 0.01  # metres by which a separation may move a source without a caution


class RouteOptions(NamedTuple):
    """The options of `analyze` that shape a route."""

    n_sources: int | None = None
    lags: str | Sequence[int] = "fractional"
    n_lags: int = 7
    components: Sequence[int] | None = None
    pairs: Sequence[str | Sequence[str]] | None = None


class Extraction(NamedTuple):
    """The filters that give each series, and what is known of its origin."""

    names: list[str]
    unit: str
    filters: BandFilters
    sources: Sources | None = None
    components: Components | None = None
    places: np.ndarray | None = None
    linked: EvidenceMap | None = None


def beamformer(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Fit dipoles to the average and to what is linked with it, and filter each band for them."""
    assert prepared.head is not None
    progress.step("Fitting the sources")
    sources = find_sources(
        prepared.summary,
        prepared.sensors,
        prepared.head,
        n_sources=options.n_sources,
        options=prepared.constants.sources,
    )
    sources = to_host(sources)
    filters, linked = _filters(prepared, sources), None
    if options.n_sources is None and prepared.constants.sources.linked:
        progress.step("Seeking sources that are linked with them")
        more, linked = _with_linked(prepared, sources, filters)
        if more is not sources:
            sources = to_host(more)
            filters = _filters(prepared, sources)
    return _from_sources(sources, filters, None, progress)._replace(linked=linked)


def _with_linked(
    prepared: Prepared, sources: Sources, filters: BandFilters
) -> tuple[Sources, EvidenceMap | None]:
    """Return all the sources and, if one has no response, the map that showed it."""
    assert prepared.head is not None
    sums: Any = sum(
        lag_sums(data, prepared.stream.timing, prepared.average, filters, start=start)
        for start, data in prepared.stream
    )
    scene = prepared.summary, sums, sources, prepared.sensors, prepared.head
    more = add_linked_sources(*scene, options=prepared.constants.sources)
    if np.all(more.evoked):
        return more, None
    return more, to_host(linked_map(*scene, options=prepared.constants.sources))


def separate_first(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Kishida (2009): separate the recording, remix its evoked components, fit dipoles."""
    return _remixed(prepared, options, progress, components.separate_first)


def honest(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Kishida (2012): the same, with components separated from the fluctuations alone."""
    return _remixed(prepared, options, progress, components.honest)


def sensor_pairs(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Kishida (2004): separate, remix, and take the principal component of chosen sensor pairs."""
    sensors, summary = prepared.sensors, prepared.summary
    pairs = planar_pairs(sensors)
    chosen = named_pairs(sensors, options.pairs) if options.pairs else None
    if not (rank := int(evoked_rank(summary.parts, summary.white.matrix))):
        raise no_response(prepared)
    parts = _separate(prepared, options, progress, components.separate_first)
    if chosen is None:
        chosen = np.asarray(strongest_pairs(pairs, parts.remix.response, options.n_sources or rank))
    weights = pair_weights(chosen, parts.remix.response, parts.remix.matrix)
    return Extraction(
        ["+".join(sensors.names[row] for row in pair) for pair in chosen],
        "T/m",
        sensor_filters(summary, weights, sensors.typical_noise),
        components=parts,
        places=np.asarray(sensors.positions)[chosen[:, 0]],
    )


ROUTES: dict[str, Callable[[Prepared, RouteOptions, Progress], Extraction]] = {
    "beamformer": beamformer,
    "honest": honest,
    "separate-first": separate_first,
    "sensor-pairs": sensor_pairs,
}


def check_route(route: str, options: RouteOptions) -> None:
    """Refuse an unknown route, and options that the route would silently ignore."""
    if route not in ROUTES:
        raise InputError(f"there is no route {route!r}; choose one of {', '.join(ROUTES)}")
    if options.pairs and route != "sensor-pairs":
        raise InputError("pairs are named, but the route uses none; choose --route sensor-pairs")
    if options.components is not None and route == "beamformer":
        raise InputError("components are named, but the route has none; choose --route honest")
    if options.n_sources is not None and options.n_sources < 1:
        raise InputError(f"n_sources is {options.n_sources}; ask for one or more")


def _separate(
    prepared: Prepared, options: RouteOptions, progress: Progress, step: Any
) -> Components:
    progress.step("Separating the components")
    count = options.n_lags if isinstance(options.lags, str) else len(options.lags)
    return step(prepared, options.lags, count, options.components, progress)


def _remixed(
    prepared: Prepared, options: RouteOptions, progress: Progress, step: Any
) -> Extraction:
    assert prepared.head is not None
    progress.step("Counting the sources")
    scene = prepared.summary, prepared.sensors, prepared.head
    counted, response = search_sources(*scene, options.n_sources, prepared.constants.sources)
    check_found(prepared, counted)
    parts, count = _separate(prepared, options, progress, step), len(counted.positions)
    if int(parts.remix.rank) < count:
        raise InputError(
            f"the evoked components are too few to tell {count} sources apart; use the beamformer "
            "route, other lags, or name more components with --component"
        )
    sources = to_host(refit_sources(response, counted, parts.remix.response))
    before = np.asarray(counted.positions)
    moved = max(min(math.dist(new, old) for old in before) for new in sources.positions)
    if moved > _MOVED:
        progress.caution(
            f"The separation has moved a source {1e3 * moved:.0f} mm from where the whole average "
            "puts it; prefer the beamformer route for this recording."
        )
    best = _filters(prepared, sources)
    filters = remixed_filters(prepared.summary, best, sources.patterns, parts.remix.matrix)
    return _from_sources(sources, filters, parts, progress)


def _filters(prepared: Prepared, sources: Sources) -> BandFilters:
    assert prepared.head is not None
    check_found(prepared, sources)
    scene = prepared.summary, sources, prepared.sensors, prepared.head
    return band_filters(*scene, options=prepared.constants.filters)


def _from_sources(
    sources: Sources, filters: BandFilters, parts: Components | None, progress: Progress
) -> Extraction:
    caution_about(sources, progress)
    names = [f"S{number + 1}" for number in range(len(sources.positions))]
    return Extraction(names, "A m", filters, sources, parts)


def extract_series(
    prepared: Prepared, extraction: Extraction, progress: Progress
) -> tuple[Series, Variables]:
    """Do as `source_series` and `remove_variation`, in one more pass that keeps no channels."""
    stream, filters, recording = prepared.stream, extraction.filters, prepared.stream.recording
    pieces = [
        filtered_fluctuations(filters.filters, data, stream.timing, prepared.average, start)
        for start, data in stream
    ]
    series = Series(
        np.asarray(blend_bands(pieces, filters, recording.spans)),
        recording.spans,
        recording.sfreq,
        extraction.names,
        filters.noise,
        recording.instance.info["lowpass"],
        None if extraction.sources is None else np.asarray(extraction.sources.reliable),
        prepared.constants.sources.crossing,
    )
    series = without_conditions(series, recording, stream.timing)
    responses = source_responses(prepared.average, filters)
    options = prepared.constants.variation
    return without_variation(series, stream.timing, responses, options, progress)
