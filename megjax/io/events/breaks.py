"""Where a continuous recording is not continuous, and which of its marks are bad spans."""

import re
from collections.abc import Sequence

import mne
import numpy as np

from .lists import EventList

# MNE's joins, EEGLAB's cuts in words and as a number, and BrainVision's pauses and resets.
_BREAK = re.compile(
    r"EDGE\b.*|(?i:edge|(edge )?boundary|-99(\.0)?|(new segment|dc correction)\b.*)"
)


def as_samples(seconds: np.ndarray, sfreq: float) -> np.ndarray:
    """EEGLAB puts a cut half a sample before the first sample that follows it."""
    return np.floor(np.clip(np.nan_to_num(seconds) * sfreq, -1e15, 1e15) + 0.51).astype(int)


def is_break(marks: EventList) -> np.ndarray:
    return np.array([bool(_BREAK.fullmatch(label)) for label in marks.labels], bool)


def is_bad(marks: EventList, wanted: Sequence[str]) -> np.ndarray:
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


def find_breaks(raw: mne.io.BaseRaw, lists: Sequence[EventList]) -> np.ndarray:
    """Return the samples that do not follow the one before them in time.

    A break's duration is that of what was cut out, so it takes nothing from the data.
    """
    marked = [as_samples(marks.onsets[is_break(marks)], raw.info["sfreq"]) for marks in lists]
    breaks = np.union1d(np.concatenate(marked), _trial_starts(raw)).astype(int)
    return breaks[(breaks > 0) & (breaks < raw.n_times)]


def bad_spans(lists: Sequence[EventList], wanted: Sequence[str], sfreq: float) -> np.ndarray:
    """Return the first sample and the end of each span that is marked bad."""
    ends = [np.column_stack([x.onsets, x.onsets + x.durations])[is_bad(x, wanted)] for x in lists]
    return as_samples(np.concatenate(ends), sfreq).clip(0)


def _trial_starts(raw: mne.io.BaseRaw) -> np.ndarray:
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
