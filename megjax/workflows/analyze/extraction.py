"""From sources to their filters in each run, and from those to one set of series."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...inverse import (
    BandFilters,
    EvidenceMap,
    LagSums,
    Sources,
    band_filters,
    lag_sums,
    source_responses,
    sources_in_run,
)
from ...inverse.filters.series import blend_bands
from ...inverse.runs import pooled_lag_sums, pooled_noise
from ...io.anatomy.places import Places
from ...numerics.padding import padded_length, padded_series, padded_to
from ...timeseries import Timing, remove_periodic
from ...timeseries.evoked.response import filtered_fluctuations
from ...timeseries.timing.stimuli import joined_timing
from ..common.couplings import Series
from ..common.variation import without_conditions, without_variation
from .cautions import check_found
from .components import Components
from .prepare import Prepared


class InRun(NamedTuple):
    """The sources as one run sees them, and its filters."""

    sources: Sources | None
    filters: BandFilters


class Extraction(NamedTuple):
    """The filters that give each series, and what is known of its origin.

    With several runs `filters` are those of their mean, and each has its own in `in_runs`. The
    first sources are those `given`. The last `n_others` are modelled, and not shown. `doubt` says
    which series the route itself cannot vouch for, and why.
    """

    names: list[str]
    unit: str
    filters: BandFilters
    sources: Sources | None = None
    components: Components | None = None
    places: np.ndarray | None = None
    linked: EvidenceMap | None = None
    in_runs: tuple[InRun, ...] = ()
    given: Places | None = None
    n_others: int = 0
    doubt: tuple[np.ndarray, str] | None = None

    @property
    def runs(self) -> tuple[InRun, ...]:
        return self.in_runs or (InRun(self.sources, self.filters),)


def filtered(prepared: Prepared, sources: Sources) -> Extraction:
    """Name sources by their numbers, and filter each band of each run for them."""

    def filters(run: Prepared, own: Sources) -> BandFilters:
        assert run.head is not None
        scene = run.summary, own, run.sensors, run.head
        return band_filters(*scene, options=prepared.constants.filters)

    check_found(prepared, sources)
    in_runs = []
    for run in prepared.pooled:
        assert prepared.pool is not None and run.geometry.head is not None
        scene = prepared.pool, run.summary, run.sensors, run.geometry.head
        own = sources_in_run(sources, *scene, options=prepared.constants.sources)
        in_runs.append(InRun(own, filters(run, own)))
    names = [f"S{number + 1}" for number in range(len(sources.positions))]
    return Extraction(names, "A m", filters(prepared, sources), sources, in_runs=tuple(in_runs))


def sum_lags(prepared: Prepared, extraction: Extraction) -> LagSums:
    """Sum what leads or follows the series, in one pass over each run."""
    sums: list[Any] = [
        sum(
            lag_sums(data, run.stream.timing, run.average, own.filters, start=start)
            for start, data in run.stream
        )
        for run, own in zip(prepared.runs, extraction.runs, strict=True)
    ]
    return sums[0] if prepared.pool is None else pooled_lag_sums(prepared.pool.maps, sums)


def run_starts(prepared: Prepared) -> list[int]:
    """Return where each run begins in the series. A gap keeps its last trial from the next run."""
    plan = prepared.summary.plan
    blocks = [
        -(-(run.stream.recording.n_times + plan.length) // plan.block) for run in prepared.runs
    ]
    return [0, *(plan.block * np.cumsum(blocks[:-1], dtype=int)).tolist()]


def series_timing(prepared: Prepared) -> Timing:
    return joined_timing([run.stream.timing for run in prepared.runs], run_starts(prepared))


def joined_series(prepared: Prepared, extraction: Extraction, *, responses: bool = False) -> Series:
    """Do as `source_series` for each run, in a pass that keeps no channels, and join the runs.

    Each run and each kind of event loses its own mean response, unless the `responses` are wanted.
    """
    first, starts = prepared.stream.recording, run_starts(prepared)
    joined = np.zeros((len(extraction.names), 0))
    for run, (_, filters), start in zip(prepared.runs, extraction.runs, starts, strict=True):
        recording, timing = run.stream.recording, run.stream.timing
        average = np.zeros(run.average.shape) if responses else run.average
        pieces = [
            filtered_fluctuations(filters.filters, data, timing, average, sample)
            for sample, data in run.stream
        ]
        n_blocks, n_series = len(pieces), len(extraction.names)
        missing = padded_length(n_blocks * timing.block, n_series) // timing.block - n_blocks
        pieces += [jax.device_put(np.zeros(pieces[0].shape))] * missing
        data = np.asarray(blend_bands(pieces, filters, recording.spans))
        series = Series(data, recording.spans, first.sfreq, extraction.names)
        if timing.plan.resting:
            series = series._replace(data=np.asarray(remove_periodic(data, spans=recording.spans)))
        elif not responses:
            series = without_conditions(series, recording, timing)
        joined = np.hstack([padded_to(joined, start), series.data[:, : n_blocks * timing.block]])
    noise = extraction.filters.noise
    if extraction.in_runs:
        noise = pooled_noise([own.filters for own in extraction.runs], run_lengths(prepared))
    return series._replace(
        data=padded_series(joined),
        spans=series_timing(prepared).spans,
        noise=None if extraction.sources is None else noise,
        lowpass=first.lowpass,
        earliest=prepared.constants.sources.crossing,
        **_trust(prepared, extraction),
    )


def _trust(prepared: Prepared, extraction: Extraction) -> dict[str, Any]:
    """What the response or the interference still holds can reach several series as a link."""
    sources, nobody = extraction.sources, np.zeros(len(extraction.names), bool)
    if not all(run.quality.complete for run in prepared.runs):
        return {"trusted": nobody, "doubt": "interference is left in"}
    if sources is not None and not sources.complete:
        return {"trusted": nobody, "doubt": "a source is left out"}
    reliable = None if sources is None else np.asarray(sources.reliable)
    if extraction.doubt is None:
        return {"trusted": reliable}
    doubted, reason = extraction.doubt
    return {"trusted": ~doubted if reliable is None else reliable & ~doubted, "doubt": reason}


def run_lengths(prepared: Prepared) -> np.ndarray:
    return np.array([np.diff(run.stream.recording.spans).sum() for run in prepared.runs], float)


def extract_series(prepared: Prepared, extraction: Extraction) -> Series:
    """Return the `joined_series` without what varies between trials."""
    series = joined_series(prepared, extraction)
    if prepared.summary.plan.resting:
        return series
    responses = source_responses(prepared.average, extraction.filters)
    options = prepared.constants.variation
    return without_variation(series, series_timing(prepared), responses, options)
