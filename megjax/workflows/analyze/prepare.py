"""The passes over a recording that every route shares."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ...forward import Head, Sensors
from ...inverse import Interference, InterferenceOptions, Pool
from ...inverse.evoked.sources import within_range
from ...inverse.interference.search import search_interference
from ...inverse.ongoing.given import check_places
from ...io.anatomy.places import Places, resolve_places
from ...io.events.stimuli import StimulusOptions
from ...io.notes import notes_of
from ...io.recordings.opening import open_recording
from ...io.recordings.recording import Recording, as_recording
from ...io.sensors.checks import check_shielding, check_units, working_info
from ...numerics import InputError
from ...timeseries import EvokedStatistics, Timing, evoked_statistics
from ...timeseries.statistics import Summary, check_noise_samples, summarize
from ..common.evoked import check_stimuli, sum_responses
from ..common.geometry import Geometry, find_geometry
from ..common.progress import Progress
from ..common.stream import Stream, recording_timing
from ..settings import Constants, Settings
from .corrections import BlockSSS, Helmet, plan_corrections, regress_out_references, whole_helmet
from .lines import further_lines
from .quality import Quality, caution_about_quality

_ROUNDS = 4  # of the search for interference; removing one kind can uncover another
_LINE_ROUNDS = 2  # the second finds what the first has left of a line that wanders


class Prepared(NamedTuple):
    """A recording, its whole `average`, and the `summary` of its statistics.

    `sensors` and `head` are those of `geometry`, made ready for these data, and with the bad
    channels as dead ones. With several runs those four are of their `pool`, the rest are the first
    run's, and `pooled` holds each run.
    """

    stream: Stream
    average: Array
    summary: Summary
    geometry: Geometry
    sensors: Sensors
    head: Head | None
    constants: Constants
    quality: Quality
    pool: Pool | None = None
    pooled: tuple["Prepared", ...] = ()

    @property
    def runs(self) -> tuple["Prepared", ...]:
        return self.pooled or (self,)

    @property
    def n_stimuli(self) -> int:
        return sum(len(run.stream.recording.onsets) for run in self.runs)

    @property
    def used(self) -> np.ndarray:
        """The rows of the channels that some run has read."""
        read = [name for run in self.runs for name in run.stream.recording.names]
        return np.flatnonzero(np.isin(self.sensors.names, read))

    @property
    def used_sensors(self) -> Sensors:
        return self.sensors.mapped(np.eye(len(self.sensors))[self.used], like=self.used.tolist())


class Opened(NamedTuple):
    """A run before any pass over it. `ranges` are those of its channels in a few stretches."""

    recording: Recording
    placed: Geometry
    timing: Timing
    ranges: np.ndarray
    helmet: Helmet


def open_run(
    source: Any,
    settings: Settings,
    progress: Progress,
    *,
    routes: Collection[str] = (),
    first: Geometry | None = None,
) -> Opened:
    """Find a run's sensors, head and stimuli. A later run takes the head of the `first`.

    The run serves the route of `settings`, or else all these `routes`. With given places it may be
    at rest.
    """
    routes, has_places = {*routes} or {settings.route}, settings.positions is not None
    instance = open_recording(source, side_files=settings.side_files)
    info = working_info(instance.info, head_frame=settings.head_frame)
    needs_head = routes != {"sensor-pairs"}
    placed = find_geometry(info, settings, progress, needs_head=needs_head, first=first)
    picks = np.flatnonzero(np.isin(instance.ch_names, placed.sensors.names))
    if has_places:
        given_places(placed, settings)  # Wrong ones are refused before any pass.
    recording = as_recording(instance, picks, any_events=has_places, **settings.stimuli)
    if not has_places or StimulusOptions(**settings.stimuli).given:
        check_stimuli(recording)
    for caution in recording.cautions:
        progress.caution(caution)
    if not (ranges := recording.ranges()).any():
        raise InputError("every channel is flat; give a recording that holds data")
    check_units(ranges, recording.names, info)
    if flat := [name for name, size in zip(recording.names, ranges, strict=True) if size == 0]:
        progress.caution(f"Left out as flat, though not marked bad: {', '.join(flat)}.")
        placed = placed.without(flat)
        recording = dataclasses.replace(recording, picks=picks[~np.isin(recording.names, flat)])
    timing = recording_timing(recording, settings.constants.timing, settings.window)
    check_noise_samples(timing.plan, len(placed.sensors))
    # Pairs of gradiometers are found by their places, so that route gets no dead channels.
    helmet = whole_helmet(placed, wanted="sensor-pairs" not in routes)
    return Opened(recording, placed, timing, ranges, helmet)


def given_places(placed: Geometry, settings: Settings) -> Places:
    """Return the places that the user names, in the head frame."""
    assert placed.head is not None
    places = resolve_places(settings.positions, settings.directions, settings.frame, placed.anatomy)
    options = settings.constants.sources
    check_places(places.positions, places.directions, placed.sensors, placed.head, options)
    return places


def measure_run(
    opened: Opened, settings: Settings, progress: Progress, memory: float = 1.0
) -> Prepared:
    """Correct, average and clean a run, which may keep this share of the blocks' `memory`."""
    recording, placed, timing, _, helmet = opened
    constants, mains = settings.constants, settings.mains
    options, before = constants.corrections, None
    done, placed = plan_corrections(recording, placed, timing, settings, progress)
    check_shielding(placed.info, placed.modality != "eeg" and done.sss == "off")
    for caution in notes_of(placed.info).cautions:
        progress.caution(caution)
    sss = None if done.sss == "off" else BlockSSS(done, placed, helmet, timing, options)
    if sss is None and settings.references:
        regressed = regress_out_references(recording, placed, timing, mains, options, progress)
        if regressed is not None:
            recording, sensors, count, before = regressed
            done, placed = done._replace(references=count), placed._replace(sensors=sensors)
    sensors = helmet.sensors(placed.sensors)
    projector = None if placed.sensors.projector is None else sensors.projector

    task = "Reading" if timing.plan.resting else f"Averaging {len(recording.onsets)} stimuli on"
    progress.step(f"{task} {len(placed.sensors)} channels")
    stream = Stream(recording, timing, mains, progress, projector, memory, helmet.live)
    measured, kinds = _measure(stream), constants.interference
    quality = Quality([], measured.average if before is None else stream.spread(before), done)
    # The channels nearest to a head coil would be taken for noisy, so its line goes first.
    measured = _remove_lines(stream, measured, kinds)
    if sss is not None:
        # SSS would spread a bad channel over all the others, where it could no longer be found.
        first = quality._replace(searches=[])
        _remove_interference(stream, measured, sensors, None, kinds, first.searches)
        quality = quality._replace(unfitted=first.noisy & np.not_equal(sensors.kinds, "eeg"))
        sss.without(quality.unfitted)
        progress.step("Averaging again, after SSS")
        stream.correction = sss
        stream.project(None)
        measured = _measure(stream)
        sensors = sss.filtered_sensors(stream.state)
    head = None if placed.head is None else placed.head.for_sensors(sensors)
    measured, sensors = _remove_interference(
        stream, measured, sensors, None if timing.plan.resting else head, kinds, quality.searches
    )
    if sss is not None or quality.searches[0].projector is not None:
        measured = _remove_lines(stream, measured, kinds)
    quality, (average, _, summary) = quality._replace(lines=sorted(stream.lines)), measured
    caution_about_quality(quality, sensors.names, progress)
    sensors = within_range(sensors, summary.white)
    return Prepared(stream, average, summary, placed, sensors, head, constants, quality)


class _Measured(NamedTuple):
    average: Array
    statistics: EvokedStatistics
    summary: Summary


def _remove_lines(stream: Stream, measured: _Measured, options: InterferenceOptions) -> _Measured:
    for _ in range(_LINE_ROUNDS):
        if not (lines := further_lines(stream, measured.average, options)):
            break
        stream.progress.step("Averaging again, without the narrow lines")
        stream.remove(lines)
        measured = _measure(stream)
    return measured


def _remove_interference(
    stream: Stream,
    measured: _Measured,
    sensors: Sensors,
    head: Head | None,
    options: InterferenceOptions,
    found: list[Interference],
) -> tuple[_Measured, Sensors]:
    """Search, project and measure again until nothing is left, and add each search to `found`."""
    while len(found) < _ROUNDS:
        found.append(
            search_interference(measured.statistics, measured.summary, sensors, head, options)
        )
        if found[-1].projector is None:
            break
        stream.progress.step("Averaging again, without the interference")
        sensors = sensors.projected(found[-1].projector)
        stream.project(np.asarray(sensors.projector))
        measured = _measure(stream)
    return measured, sensors


def _measure(stream: Stream) -> _Measured:
    average: Any = np.zeros((len(stream.live), stream.timing.plan.length))
    if not stream.timing.plan.resting:
        average = sum_responses(stream).average
    stream.progress.step("Measuring the fluctuations")
    statistics: Any = sum(
        evoked_statistics(data, stream.timing, average=average, start=start, mains=stream.mains)
        for start, data in stream
    )
    return _Measured(average, statistics, summarize(statistics, len(average)))
