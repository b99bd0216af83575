"""The passes over a recording that every route shares."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ...forward import Head, Sensors
from ...inverse.interference import check_keep, search_interference
from ...inverse.sources import within_range
from ...io.events import StimulusOptions, check_stimulus_options
from ...io.measurement import check_units, signal_cautions, working_info
from ...io.recording import Recording, as_recording, open_recording
from ...io.side_files import SideFiles
from ...numerics import InputError
from ...timeseries import EvokedStatistics, evoked_statistics
from ...timeseries.statistics import Summary, check_noise_samples, summarize
from ..common.constants import Constants
from ..common.evoked import check_stimuli, sum_responses
from ..common.geometry import Geometry, GeometryOptions, find_geometry
from ..common.progress import Progress
from ..common.stream import Stream, recording_timing
from .quality import Quality, caution_about_quality

_ROUNDS = 4  # of the search for interference; removing one kind can uncover another


class Prepared(NamedTuple):
    """A recording, its whole `average`, and the `summary` of its statistics.

    `sensors` and `head` are those of `geometry`, made ready for these data.
    """

    stream: Stream
    average: Array
    summary: Summary
    geometry: Geometry
    sensors: Sensors
    head: Head | None
    constants: Constants
    quality: Quality


def prepare(
    source: Any,
    progress: Progress,
    *,
    needs_head: bool = True,
    geometry: GeometryOptions = GeometryOptions(),
    constants: Constants = Constants(),
    window: tuple[float, float] | None = None,
    mains: float | None = None,
    side_files: SideFiles = None,
    head_frame: bool = False,
    **stimulus: Any,
) -> Prepared:
    """Open a recording, average it, and measure its fluctuations; see `analyze` for the options."""
    check_stimulus_options(StimulusOptions(**stimulus))
    check_keep(constants.interference)
    instance = open_recording(source, side_files=side_files)
    info = working_info(instance.info, head_frame=head_frame)
    placed = find_geometry(info, geometry, progress, needs_head=needs_head)
    picks = np.flatnonzero(np.isin(instance.ch_names, placed.sensors.names))
    recording = as_recording(instance, picks, **stimulus)
    check_stimuli(recording)
    for caution in *signal_cautions(info), *recording.stimuli.cautions:
        progress.caution(caution)
    ranges = _ranges(recording)
    check_units(ranges, recording.names, info)
    if flat := [name for name, size in zip(recording.names, ranges, strict=True) if size == 0]:
        progress.caution(f"Left out as flat, though not marked bad: {', '.join(flat)}.")
        placed = placed.without(flat)
        recording = dataclasses.replace(recording, picks=picks[~np.isin(recording.names, flat)])
    sensors = placed.sensors

    progress.step(f"Averaging {len(recording.onsets)} stimuli on {len(sensors)} channels")
    timing = recording_timing(recording, constants.timing, window)
    check_noise_samples(timing.plan, len(sensors))
    stream = Stream(recording, timing, mains, progress, sensors.projector)
    average, statistics, summary = _measure(stream, progress)
    head = None if placed.head is None else placed.head.for_sensors(sensors)
    quality = Quality([], average)
    found = quality.searches
    while len(found) < _ROUNDS:
        found.append(
            search_interference(statistics, summary, sensors, head, constants.interference)
        )
        if found[-1].projector is None:
            break
        progress.step("Averaging again, without the interference")
        sensors = sensors.projected(found[-1].projector)
        stream.project(np.asarray(sensors.projector))
        average, statistics, summary = _measure(stream, progress)
    caution_about_quality(quality, recording.names, progress)
    sensors = within_range(sensors, summary.white)
    return Prepared(stream, average, summary, placed, sensors, head, constants, quality)


def _measure(stream: Stream, progress: Progress) -> tuple[Array, EvokedStatistics, Summary]:
    average = sum_responses(stream).average
    progress.step("Measuring the fluctuations")
    statistics: Any = sum(
        evoked_statistics(data, stream.timing, average=average, start=start, mains=stream.mains)
        for start, data in stream
    )
    return average, statistics, summarize(statistics, len(average))


def _ranges(recording: Recording) -> np.ndarray:
    """Return the most by which each channel changes in any of five stretches of the good data."""
    ranges = np.zeros(len(recording.picks))
    totals = np.cumsum(np.diff(recording.spans))
    for sample in np.linspace(0, totals[-1] - 1, 7).astype(int)[1:-1]:
        span = np.searchsorted(totals, sample, "right")
        low, high = map(int, recording.spans[span])
        start = max(low, min(high - int(totals[span] - sample), high - 256))
        ranges = np.maximum(ranges, np.ptp(recording.read(start, min(start + 256, high)), axis=1))
    if not ranges.any():
        raise InputError("every channel is flat; give a recording that holds data")
    return ranges
