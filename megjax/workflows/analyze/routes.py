"""The routes from a prepared recording to the filters for its sources."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...inverse import Sources, find_sources
from ...inverse.evoked.remixed import refit_sources, with_whole_fields
from ...inverse.evoked.sources import search_sources
from ...inverse.filters.bands import remixed_filters, sensor_filters
from ...inverse.filters.sensor_pairs import pair_weights, planar_pairs, strongest_pairs
from ...io.anatomy.places import Places
from ...numerics import InputError
from ...numerics.tracing import to_host
from ...timeseries.evoked.averages import evoked_rank
from ..common.geometry import Geometry
from ..common.progress import Progress
from . import components
from .cautions import caution_about, check_found, no_response
from .components import Components
from .extraction import Extraction, filtered
from .given import at_places
from .linked import with_linked
from .pairs import named_pairs
from .prepare import Prepared


class RouteOptions(NamedTuple):
    """The options of `analyze` that shape a route."""

    n_sources: int | None = None
    lags: str | Sequence[int] = "fractional"
    n_lags: int = 7
    components: Sequence[int] | None = None
    pairs: Sequence[str | Sequence[str]] | None = None
    places: Callable[[Geometry], Places] | None = None
    also_found: bool = False

    @property
    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "places"}


def extract(
    prepared: Prepared, route: str, options: RouteOptions, progress: Progress
) -> Extraction:
    """Take a route, or filter for the given places."""
    if options.places is None:
        return ROUTES[route](prepared, options, progress)
    find = partial(_found, prepared, options, progress) if options.also_found else None
    return at_places(prepared, options.places(prepared.geometry), find, progress)


def beamformer(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    """Fit dipoles to the average and to what is linked with it, and filter each band for them."""
    return _with_cautions(_found(prepared, options, progress), progress)


def _found(prepared: Prepared, options: RouteOptions, progress: Progress) -> Extraction:
    assert prepared.head is not None
    progress.step("Fitting the sources")
    scene, constants = (prepared.sensors, prepared.head), prepared.constants.sources
    sources = to_host(
        find_sources(prepared.summary, *scene, n_sources=options.n_sources, options=constants)
    )
    return _with_linked(prepared, sources, options, progress)


def _with_linked(
    prepared: Prepared, sources: Sources, options: RouteOptions, progress: Progress
) -> Extraction:
    extraction = filtered(prepared, sources)
    return extraction if options.n_sources else with_linked(prepared, extraction, progress)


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
        sensor_filters(summary, weights),
        components=parts,
        places=np.asarray(sensors.positions)[chosen[:, 0]],
    )


ROUTES: dict[str, Callable[[Prepared, RouteOptions, Progress], Extraction]] = {
    "beamformer": beamformer,
    "honest": honest,
    "separate-first": separate_first,
    "sensor-pairs": sensor_pairs,
}


def check_route(route: str, options: RouteOptions, n_runs: int = 1) -> None:
    """Refuse an unknown route, and options that the route would silently ignore."""
    if route not in ROUTES:
        raise InputError(f"there is no route {route!r}; choose one of {', '.join(ROUTES)}")
    if options.pairs and route != "sensor-pairs":
        raise InputError("pairs are named, but the route uses none; choose --route sensor-pairs")
    if options.components is not None and route == "beamformer":
        raise InputError("components are named, but the route has none; choose --route honest")
    if options.n_sources is not None and options.n_sources < 1:
        raise InputError(f"n_sources is {options.n_sources}; ask for one or more")
    if route != "beamformer" and (n_runs > 1 or options.places is not None):
        raise InputError(
            f"the route {route} finds the sources of one run; for several runs or given places, "
            "leave out --route"
        )
    if options.places is not None and options.n_sources is not None and not options.also_found:
        raise InputError(
            "places are given, so no source is fitted; leave out --sources, or add --also-found"
        )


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
    whole = _with_linked(prepared, counted := to_host(counted), options, progress).sources
    assert whole is not None
    parts, count = _separate(prepared, options, progress, step), len(counted.positions)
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
