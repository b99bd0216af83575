"""Epochs that overlap, joined into the continuous data from which they were cut.

Samples that count several times make every test too sure, and an epoch that holds several responses
has no one latency.
"""

import mne
import numpy as np

from ...numerics import InputError
from ...timeseries import TimingOptions
from ...timeseries.cleaning.gaps import FEWEST_SHARED, trial_clock
from ..events.stimuli import Marks, Stimuli
from ..notes import notes_of

_HARMLESS = 0.05  # of the samples may count twice
_NEAR = 32  # samples on each side of a seam
_MISSING = 1.5  # times the usual interval, beyond which an unknown stimulus may lie between two


def join_overlapping(
    epochs: mne.BaseEpochs, witnesses: np.ndarray, stimuli: Stimuli
) -> tuple[mne.io.BaseRaw, Marks] | None:
    """Return the continuous data and their marks; or None if few samples of the `witnesses` repeat.

    Each epoch gives the samples up to the next one's baseline, at the level of the one before.
    Where a stimulus may have been dropped, its response is left out.
    """
    clock = trial_clock(witnesses, stimuli.samples)
    order, length = np.argsort(clock, kind="stable"), len(epochs.times)
    shifts = np.diff(np.round(clock[order])).astype(int)
    if np.maximum(length - shifts, 0).sum() <= _HARMLESS * length * len(order):
        return None
    near = shifts[(shifts > 0) & (shifts < length)]
    if notes_of(epochs.info).untimed and np.ptp(near) > 1:
        raise InputError(
            "the trials overlap unevenly, and do not say where in them the stimulus is; pass MNE's "
            "Raw or Epochs, or cut the trials so that none reaches into the next"
        )

    def read(number: int) -> np.ndarray:
        return epochs.get_data(picks="all", item=[order[number]], verbose="error")[0]

    period, zero = np.median(shifts[shifts > 0]), -round(epochs.times[0] * epochs.info["sfreq"])
    low = int(np.clip(zero - round(TimingOptions().baseline * period), 0, max(0, length - period)))
    high = min(length, low + round(period))
    pieces, breaks, onsets = [], [], np.zeros(len(order), int)
    place, start, data = 0, low, read(0)
    for number, shift in enumerate([*shifts, length]):
        following = read(min(number + 1, len(order) - 1))
        joins = shift <= min(length - FEWEST_SHARED, _MISSING * period)
        stop = max(start, min(low + shift, length if joins else high))
        onsets[order[number]] = place + zero - start
        pieces.append(data[:, start:stop])
        place, start = place + stop - start, stop - shift if joins else low
        seam = np.arange(max(0, start - _NEAR), min(length - shift, start + _NEAR))
        offsets = data[:, seam + shift] - following[:, seam]
        shared = np.isfinite(offsets).any(axis=0)
        if joins and shared.any():
            following = following + offsets[:, shared].mean(axis=1, keepdims=True)
        else:
            breaks.append(place)
        data = following
    raw = mne.io.RawArray(np.concatenate(pieces, axis=1), epochs.info.copy(), verbose="error")
    caution = (
        "The epochs overlap, so they were joined into continuous data in which each sample counts "
        "once. The response then lasts until the next stimulus."
    )
    # The events of decimated epochs lie between samples.
    joined = stimuli._replace(samples=onsets + clock - np.round(clock), cautions=(caution,))
    return raw, Marks(joined, np.array(breaks), np.zeros((0, 2), int))
