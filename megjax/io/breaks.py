"""Where a continuous recording is not continuous, and which spans of it are good."""

import mne
import numpy as np

from ..numerics import InputError

_BAD = ("bad",)
# MNE's joins, EEGLAB's cuts in words and as a number, and BrainVision's pauses and resets.
_BREAKS = ("edge", "boundary", "-99", "new segment", "dc correction")


def annotation_samples(raw: mne.io.BaseRaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each annotation's first sample, the sample after its last, and its description."""
    notes = raw.annotations
    onsets = np.asarray(notes.onset, float) - raw.first_time
    # EEGLAB puts a cut half a sample before the first sample that follows it.
    ends = np.array([onsets, onsets + np.nan_to_num(notes.duration)]) * raw.info["sfreq"]
    starts, stops = np.floor(ends + 0.51).astype(int)
    return starts, stops, np.array([str(text) for text in notes.description], str)


def is_break(descriptions: np.ndarray) -> np.ndarray:
    return _starting(descriptions, _BREAKS)


def is_flaw(descriptions: np.ndarray) -> np.ndarray:
    """Tell bad spans and breaks from the annotations that may be stimuli."""
    return _starting(descriptions, _BAD + _BREAKS)


def _starting(descriptions: np.ndarray, words: tuple[str, ...]) -> np.ndarray:
    return np.array([str(text).lower().startswith(words) for text in descriptions], bool)


def find_breaks(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return the samples that do not follow the one before them in time.

    A break's duration is that of what was cut out, so it takes nothing from the data.
    """
    starts, _, descriptions = annotation_samples(raw)
    breaks = np.union1d(starts[is_break(descriptions)], _trial_starts(raw)).astype(int)
    return breaks[(breaks > 0) & (breaks < raw.n_times)]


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


def good_spans(raw: mne.io.BaseRaw, breaks: np.ndarray) -> np.ndarray:
    """Return the first sample and the end of each unbroken stretch that is not marked bad."""
    starts, stops, descriptions = annotation_samples(raw)
    bad = _starting(descriptions, _BAD)
    flaws = [*zip(starts[bad], stops[bad], strict=True), *zip(breaks, breaks, strict=True)]
    spans, position = [], 0
    for start, stop in [*sorted(flaws), (raw.n_times,) * 2]:
        if min(start, raw.n_times) > position:
            spans.append((position, min(start, raw.n_times)))
        position = max(position, stop)
    if not spans:
        raise InputError("the whole recording is marked bad; remove some of its bad annotations")
    return np.array(spans, int)
