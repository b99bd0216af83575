"""The step that adds sources which lead or follow the known ones, where that matters."""

import numpy as np

from ...dynamics import Network
from ...dynamics.network.fit import loses_a_peak
from ...inverse import add_linked_sources, linked_map
from ...inverse.ongoing.linked import room_to_scan
from ...numerics.tracing import to_host
from ..common.couplings import network_of, sized_for
from ..common.progress import Progress
from ..settings import Settings
from .extraction import Extraction, extract_series, filtered, sum_lags
from .prepare import Prepared


def with_linked(prepared: Prepared, extraction: Extraction, progress: Progress) -> Extraction:
    """Add the linked sources if one has a response, or if they change a verdict on the others."""
    sources, options = extraction.sources, prepared.constants.sources
    assert prepared.head is not None and sources is not None
    if not options.linked:
        return extraction
    if not room_to_scan(prepared.summary, sources):
        progress.caution(
            "The channels are too few to search the head for sources that drive these, and one "
            "that is missing can make a false link; give the places of all the active sources."
        )
        return extraction
    progress.step("Seeking sources that are linked with them")
    given = (
        prepared.summary,
        sum_lags(prepared, extraction),
        sources,
        prepared.sensors,
        prepared.head,
    )
    if (more := add_linked_sources(*given, options=options)) is sources:
        return extraction
    wider, count = filtered(prepared, more), len(sources.positions)
    if np.any(more.evoked[count:]):
        return wider
    if count < 2 or not loses_a_peak(*(_network(prepared, x) for x in (extraction, wider))):
        return extraction
    return wider._replace(linked=to_host(linked_map(*given, options=options)))


def _network(prepared: Prepared, extraction: Extraction) -> Network:
    """Fit at the usual level and seed, so that the list of sources does not depend on those."""
    series = extract_series(prepared, extraction)
    with sized_for(series):
        _, network = network_of(series, Settings(options=list(prepared.constants)))
    return to_host(network)
