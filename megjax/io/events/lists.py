"""Events, breaks and bad spans as times from the first sample, whatever clock they came on."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np

from ...numerics import InputError
from ..files.cells import MISSING, Cells, read_cells, read_headed
from ..files.failures import reading
from ..files.text import existing_file
from ..vendors.fif import is_fif

_FORMS = (
    "give MNE's events, with the columns sample, 0 and code, or a table with the columns onset, in "
    "seconds, and trial_type"
)
_NAMES = ("trial_type", "description", "stim_type")
# MNE's joins, EEGLAB's cuts in words and as a number, and BrainVision's pauses and resets.
_BREAK = re.compile(
    r"EDGE\b.*|(?i:edge|(edge )?boundary|-99(\.0)?|(new segment|dc correction)\b.*)"
)


class EventList(NamedTuple):
    """`codes` are the events' second names. An onset may be NaN, at a table's `lines`."""

    onsets: np.ndarray
    durations: np.ndarray
    labels: np.ndarray
    codes: np.ndarray
    name: str
    lines: np.ndarray | None = None


class SortedMarks(NamedTuple):
    """A list's `events`, the samples of its `breaks`, and the ends of its `bad` spans."""

    events: EventList
    breaks: np.ndarray
    bad: np.ndarray


def annotated(notes: mne.Annotations, start: float, name: str = "the annotation list") -> EventList:
    """Return annotations on a clock that shows `start` at the first sample."""
    labels = np.array([str(text) for text in notes.description], str)
    return EventList(notes.onset - start, np.nan_to_num(notes.duration), labels, labels, name)


def read_event_list(source: Any, raw: mne.io.BaseRaw) -> EventList:
    """Return the events of an (event, 3) array, of ``mne.Annotations``, or of a file of either."""
    name = "the given events"
    if isinstance(source, str | os.PathLike):
        path = existing_file(source)
        name = path.name
        if is_fif(path):
            with reading(
                name, "give events (-eve.fif) or annotations (-annot.fif) as MNE saves them"
            ):
                source = mne.read_annotations(path) if "annot" in name else mne.read_events(path)
        elif table := read_headed(path, "onset"):
            return _from_table(table)
        else:
            source = _event_rows(read_cells(path))
    if isinstance(source, mne.Annotations):
        return annotated(source, _start(source, raw, name), name)
    try:
        rows = np.asarray(source, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != 3 or (np.round(rows) != rows).any():
        raise InputError(f"{name} must be rows of three whole numbers; {_FORMS}")
    samples, _, codes = rows[rows[:, 2] != 0].T  # MNE-C's files begin with such a row.
    labels, onsets = codes.astype(int).astype(str), (samples - raw.first_samp) / raw.info["sfreq"]
    return EventList(onsets, 0 * onsets, labels, labels, name)


def _start(notes: mne.Annotations, raw: mne.io.BaseRaw, name: str) -> float:
    """Return what the clock of annotations shows at the first sample.

    Without a date, MNE's own count from the start of the acquisition, and new ones from the data's.
    """
    date, first = raw.info["meas_date"], raw.first_time
    if notes.orig_time is not None:
        if date is None:
            raise InputError(
                f"{name} count from a date, and the recording has none; give annotations with "
                "orig_time=None, in seconds from the start of the data"
            )
        return first - (notes.orig_time - date).total_seconds()
    if date is not None or not first or not len(notes) or notes.onset.min() < first:
        return 0.0
    own = raw.annotations.onset
    places = np.searchsorted(own, notes.onset - 1e-4).clip(max=len(own) - 1)
    nearest = own[places] if len(own) else np.inf
    if np.mean(np.abs(nearest - notes.onset) < 1e-4) > 0.9 or notes.onset.max() > raw.times[-1]:
        return first
    raise InputError(
        f"{name} have no date, so they may count from the first sample or from {first:g} s before "
        "it, as the recording's own do; set them on the recording, or give an array of events"
    )


def _event_rows(cells: Cells) -> np.ndarray:
    """Read MNE's text format, whose older form has the time as a second column."""
    rows = cells.numbers().T
    # A leading column of row numbers must not pass for the samples.
    if rows.shape[1] == 4 and np.ptp(rows[:, 1]) < np.ptp(rows[:, 0]):
        return np.delete(rows, 1, axis=1)
    return rows


def _from_table(table: Cells) -> EventList:
    header, count = table.header or [], len(table.lines)

    def words(name: str) -> np.ndarray:
        cells = table.named.get(name, [""] * count)
        return np.array([cell * (cell.lower() not in MISSING) for cell in cells], str)

    def seconds(name: str) -> np.ndarray:
        if not words(name).astype(bool).any():
            return np.full(count, np.nan)
        return table.numbers([header.index(name)], gaps=True)[0]

    codes = np.array([re.sub(r"(?<=\d)[.,]0+$", "", code) for code in words("value")], str)
    names = next((words(name) for name in _NAMES if words(name).astype(bool).any()), codes)
    # An event without a type is of the one type that its value has elsewhere, or of its own.
    types = {code: set(names[codes == code].tolist()) - {""} for code in set(codes) - {""}}
    known = {code: found.pop() if len(found) == 1 else code for code, found in types.items()}
    blank = "n/a" if names.astype(bool).any() else "1"
    labels = np.array([x or known.get(y, blank) for x, y in zip(names, codes, strict=True)], str)
    codes = np.where(codes == "", labels, codes)
    durations = np.nan_to_num(seconds("duration"))
    return EventList(
        seconds("onset"), durations, labels, codes, table.path.name, np.array(table.lines)
    )


def as_samples(seconds: np.ndarray, sfreq: float) -> np.ndarray:
    """EEGLAB puts a cut half a sample before the first sample that follows it."""
    return np.floor(np.clip(np.nan_to_num(seconds) * sfreq, -1e15, 1e15) + 0.51).astype(int)


def sort_marks(marks: EventList | None, wanted: Sequence[str], sfreq: float) -> SortedMarks:
    """A break's duration is that of what was cut out, so it takes nothing from the data."""
    marks = marks or annotated(mne.Annotations([], [], []), 0)
    onsets, durations, labels, codes, name, lines = marks
    cut = np.array([bool(_BREAK.fullmatch(label)) for label in labels], bool)
    bad = _is_bad(marks, wanted)
    kept, ends = ~cut & ~bad, np.column_stack([onsets, onsets + durations])
    lines = None if lines is None else lines[kept]
    events = EventList(onsets[kept], durations[kept], labels[kept], codes[kept], name, lines)
    return SortedMarks(events, as_samples(onsets[cut], sfreq), as_samples(ends[bad], sfreq).clip(0))


def _is_bad(marks: EventList, wanted: Sequence[str]) -> np.ndarray:
    """Tell the bad spans from conditions whose names only begin so, such as ``bad_outcome``.

    A condition is `wanted`, or like a stimulus: it has one duration, which is zero or that of other
    events, or it is a word of its own, as ``badge`` is.
    """
    bad = np.char.startswith(np.char.lower(marks.labels), "bad")
    others = {0.0, *marks.durations[~bad].tolist()}
    for label in set(marks.labels[bad].tolist()):
        durations = set(marks.durations[marks.labels == label].tolist())
        like_stimulus = len(durations) == 1 and (durations <= others or label[3:4].islower())
        if label in wanted or (like_stimulus and not re.match("BAD(?![A-Z])", label)):
            bad[marks.labels == label] = False
    return bad


def trial_starts(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return where CTF's or 4D's trials, which MNE lays end to end, have a gap between them."""
    # MNE keeps the trials' lengths only among what its readers need for themselves.
    files = [extras or {} for extras in getattr(raw, "_raw_extras", ())]
    edges = np.zeros(0, int)
    if len(files) == 1 and "total_slices" in files[0]:
        lengths = [epoch["pts_in_epoch"] for epoch in files[0].get("epochs", ())]
        edges = np.cumsum(lengths, dtype=int) - raw.first_samp
    elif files and "res4_nsamp" in files[0]:
        length = files[0]["res4_nsamp"]
        edges = np.arange(-raw.first_samp % length or length, raw.n_times, length)
        if not len(edges):
            return edges
    clocks = [pick for pick, name in enumerate(raw.ch_names) if name.startswith("SCLK01")]
    if not clocks or raw.n_times < 3:
        return edges
    clock = raw.get_data(clocks[:1], verbose="error")[0]
    steps = np.diff(clock)
    usual = np.median(steps)
    rounding = 0 if len(edges) else 4 * np.finfo(np.float32).eps * np.abs(clock).max()
    jumps = np.flatnonzero(np.abs(steps - usual) > max(usual / 2, rounding)) + 1
    if not usual > 0 or len(jumps) > 0.05 * len(steps):
        return edges
    return np.intersect1d(jumps, edges) if len(edges) else jumps
