"""Several runs of one person: each prepared on its own, and then pooled."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...inverse import find_sources, pool_runs
from ...inverse.evoked.sources import within_range
from ...inverse.interference.search import check_keep
from ...inverse.runs import pooled_fields, response_sizes
from ...io.anatomy.head_shape import head_shape
from ...io.events.stimuli import StimulusOptions, check_stimulus_options
from ...io.recordings.opening import open_recording
from ...io.recordings.recording import events_among
from ...numerics import InputError
from ...timeseries import shared_timing
from ..common.couplings import check_link_settings
from ..common.geometry import Geometry
from ..common.link_variables import Variables
from ..common.outputs import load_writers
from ..common.progress import Progress
from ..settings import Settings, label
from .corrections import check_corrections
from .prepare import Opened, Prepared, measure_run, open_run
from .routes import check_route


def as_runs(recording: Any) -> list[Any]:
    runs = list(recording) if isinstance(recording, list | tuple) else [recording]
    if not runs:
        raise InputError("the list of runs is empty; give one recording or more")
    return runs


def prepare_runs(recording: Any, settings: Settings, progress: Progress) -> Prepared:
    """Check the settings, and open, clean and average each run. All are opened before any pass."""
    runs = as_runs(recording)
    check_settings(settings, len(runs))
    if len(runs) == 1:
        prepared = measure_run(open_run(runs[0], settings, progress), settings, progress)
    else:
        prepared = _pooled(_measure_runs(runs, settings, progress), progress)
    if settings.out is not None:
        load_writers()
    return prepared


def check_settings(settings: Settings, n_runs: int = 1) -> None:
    """Refuse settings that no data could make sense of, before any are read."""
    check_route(settings, n_runs)
    check_link_settings(settings)
    check_corrections(settings)
    check_stimulus_options(StimulusOptions(**settings.stimuli))
    check_keep(settings.constants.interference)


def _measure_runs(runs: list[Any], settings: Settings, progress: Progress) -> list[Prepared]:
    each = _settings_of_runs(settings, len(runs))
    opened: list[Opened] = []
    for number, run in enumerate(runs):
        with _of_run(number, run, progress) as notes:
            first = opened[0].placed if opened else None
            opened.append(_open(run, each[number], notes, first))
            _check_alike(opened, notes)
    for event in _pooled_events(settings):
        if not any(len(one.recording.onsets_of(event)) for one in opened):
            raise InputError(f"no run has the event {event}; check its name, or leave it out")
    prepared = []
    for number, timing in enumerate(shared_timing([one.timing for one in opened])):
        with _of_run(number, runs[number], progress) as notes:
            one = opened[number]._replace(timing=timing)
            prepared.append(measure_run(one, each[number], notes, memory=1 / len(runs)))
    return prepared


def _pooled_events(settings: Settings) -> list[Any]:
    events = np.ravel(np.asarray(settings.event)).tolist()
    return events if len(events) > 1 else []


def _open(run: Any, settings: Settings, notes: Progress, first: Geometry | None) -> Opened:
    """Open a run, which needs only some of the chosen kinds of event."""
    if _pooled_events(settings):
        run = open_recording(run, side_files=settings.side_files)
        present = events_among(run, **(settings.stimuli | {"rate": None}))
        settings = replace(settings, side_files=None, event=present or settings.event)
    return open_run(run, settings, notes, first=first)


def _settings_of_runs(settings: Settings, count: int) -> list[Settings]:
    """Give each run its own entry of the settings that name one run's files."""
    each = [settings] * count
    for name in "movement", "stim_events", "side_files":
        value = getattr(settings, name)
        is_word = (
            name == "movement" and isinstance(value, str) and value in ("auto", "off", "coils")
        )
        if value is None or is_word:
            continue
        if not isinstance(value, list | tuple) or len(value) != count:
            raise InputError(
                f"{name} belongs to one run, and there are {count}; leave it out, or in Python "
                "pass a list with an entry for each run"
            )
        each = [replace(own, **{name: entry}) for own, entry in zip(each, value, strict=True)]
    return each


@contextmanager
def _of_run(number: int, run: Any, progress: Progress) -> Iterator[Progress]:
    """Put the run's number before whatever is said of it."""
    try:
        yield progress.of(f"Run {number + 1}")
    except InputError as error:
        raise InputError(f"in run {number + 1} ({label(run)}), {error}") from error


def _check_alike(opened: list[Opened], notes: Progress) -> None:
    first, last = opened[0].placed, opened[-1].placed
    if not np.isclose(first.info["lowpass"], last.info["lowpass"], rtol=0.01):
        raise InputError("the low-pass differs from that of run 1; filter all runs alike")
    for number, other in enumerate(opened[:-1]):
        if np.array_equal(other.ranges, opened[-1].ranges):
            raise InputError(f"the data are those of run {number + 1}; give each run once")
    shapes = head_shape(first.info), head_shape(last.info)
    if shapes[0].shape != shapes[1].shape or not np.allclose(*shapes, atol=1e-3):
        notes.caution(
            "The digitised head differs from that of run 1, whose head is used. Check that these "
            "are one person's runs, with the same landmarks."
        )


def _pooled(runs: list[Prepared], progress: Progress) -> Prepared:
    """Pool the runs; then again, with the size that the strongest source has in each."""
    first, head = runs[0], runs[0].geometry.head
    assert head is not None
    progress.step(f"Pooling {len(runs)} runs")
    recordings = [run.stream.recording for run in runs]
    weights = np.array([len(x.onsets) or np.diff(x.spans).sum() for x in recordings], float)
    each = [run.summary for run in runs], [run.sensors for run in runs]
    pool = pool_runs(*each, weights=weights)
    ready = head.for_sensors(pool.sensors)
    if not first.summary.plan.resting:
        found = find_sources(*pool[:2], ready, n_sources=1, options=first.constants.sources)
        if np.isfinite(found.positions).all():
            sizes = np.asarray(response_sizes(found[:2], *each, head, weights))
            pool = pool_runs(*each, weights=weights, sizes=sizes)
    return first._replace(
        average=pooled_fields(pool.maps, [run.average for run in runs]),
        summary=pool.statistics,
        sensors=within_range(pool.sensors, pool.statistics.white),
        head=ready,
        pool=pool,
        pooled=tuple(runs),
    )


def _read_and_kept(run: Prepared) -> np.ndarray:
    return np.array(run.sensors.names)[run.stream.live & ~run.quality.noisy]


def run_variables(prepared: Prepared) -> Variables:
    """Return what was used of each run, and where its head was."""
    runs, names = prepared.runs, prepared.sensors.names
    recordings = [run.stream.recording for run in runs]
    used = [np.isin(names, _read_and_kept(run)) for run in runs]
    centres = np.array([run.geometry.centre_in_device for run in runs])
    seconds = [np.diff(one.spans).sum() / one.sfreq for one in recordings]
    return {
        "run": ("run", 1 + np.arange(len(runs))),
        "run_stimuli": ("run", [len(one.onsets) for one in recordings]),
        "run_duration": ("run", seconds, {"units": "s"}),
        "run_shift": (("run", "xyz"), centres - centres[0], {"units": "m"}),
        "run_channel_used": (("run", "channel"), used),
        "run_rank": ("run", [int(run.summary.white.rank) for run in runs]),
        "run_sss": ("run", [run.quality.corrections.sss for run in runs]),
    }
