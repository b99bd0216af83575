"""Epochs that overlap, joined into the continuous data from which they were cut.

Samples that count several times make every test too sure, and an epoch that holds several responses
has no one latency.
"""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..timeseries import TimingOptions
from .events import Stimuli

_HARMLESS = 0.05  # of the samples may count twice
_FEWEST, _NEAR = 4, 32  # samples that two epochs must share, and on each side of a seam
_SAME = 0.3  # of the variance of two epochs' difference may be left once they are aligned
_MISSING = 1.5  # times the usual interval, beyond which an unknown stimulus may lie between two
_PROBES = 8  # pairs of neighbours that are compared


def join_overlapping(
    epochs: mne.BaseEpochs, stimuli: Stimuli
) -> tuple[mne.io.BaseRaw, np.ndarray, Stimuli] | None:
    """Return the continuous data, their spans and their stimuli; or None if few samples repeat.

    Each epoch gives the samples up to the next one's baseline, at the level of the one before.
    Where a stimulus may have been dropped, its response is left out.
    """
    order, length = np.argsort(stimuli.samples, kind="stable"), len(epochs.times)
    shifts = np.diff(np.round(stimuli.samples[order])).astype(int)
    if np.maximum(length - shifts, 0).sum() <= _HARMLESS * length * len(order):
        return None

    def read(number: Any) -> np.ndarray:
        return epochs.get_data(picks="all", item=[order[number]], verbose="error")[0]

    probes = np.flatnonzero((shifts > 0) & (shifts <= length - _FEWEST))
    probes = probes[:: max(1, len(probes) // _PROBES)]
    # Events that were made up, as those of an EpochsArray are, overlap in name only.
    if not sum(_agree(read(k), read(k + 1), shifts[k]) for k in probes) > len(probes) / 2:
        return None

    period, zero = np.median(shifts[shifts > 0]), -round(epochs.times[0] * epochs.info["sfreq"])
    low = int(np.clip(zero - round(TimingOptions().baseline * period), 0, max(0, length - period)))
    high = min(length, low + round(period))
    pieces, onsets = [], np.zeros(len(order), int)
    spans: list[tuple[int, int]] = []
    place, start, data = 0, low, read(0)
    for number in range(len(order)):
        last = number == len(shifts)
        shift, following = (length, data) if last else (shifts[number], read(number + 1))
        joins = shift <= min(length - _FEWEST, _MISSING * period) and _agree(data, following, shift)
        stop = max(start, min(low + shift, length if joins else high))
        onsets[order[number]] = place + zero - start
        pieces.append(data[:, start:stop])
        place, start = place + stop - start, stop - shift if joins else low
        if joins:
            near = np.arange(max(0, start - _NEAR), min(length - shift, start + _NEAR))
            following = following + (data[:, near + shift] - following[:, near]).mean(1)[:, None]
        else:
            spans.append((spans[-1][1] if spans else 0, place))
        data = following
    raw = mne.io.RawArray(np.concatenate(pieces, axis=1), epochs.info.copy(), verbose="error")
    caution = (
        "The epochs overlap, so they were joined into continuous data in which each sample counts "
        "once. The response then lasts until the next stimulus."
    )
    # The events of decimated epochs lie between samples.
    samples = onsets + (stimuli.samples - np.round(stimuli.samples))
    joined = stimuli._replace(samples=samples, cautions=(*stimuli.cautions, caution))
    return raw, np.array([span for span in spans if span[1] > span[0]]), joined


def _agree(first: np.ndarray, second: np.ndarray, shift: int) -> bool:
    """Say whether `second` repeats `first` from its sample `shift` on, but for an offset."""
    shared = first.shape[1] - shift
    left, usual = (np.var(x - second[:, :shared], 1) for x in (first[:, shift:], first[:, :shared]))
    return not (live := usual > 0).any() or bool(np.median(left[live] / usual[live]) < _SAME)


def trials_repeat(trials: Sequence[np.ndarray], rows: Sequence[int]) -> bool:
    """Say whether trials without events mostly begin with the last quarter of the one before."""
    found = []
    for number in range(0, len(trials) - 1, max(1, len(trials) // _PROBES)):
        first, second = (trial[rows] for trial in trials[number : number + 2])
        if (quarter := min(first.shape[1], second.shape[1]) // 4) < 2 * _FEWEST:
            continue
        steps, end = np.diff(second[0]), np.diff(first[0, -quarter:])
        power = np.convolve(steps**2, np.ones(len(end)), "valid")
        misfit = power - 2 * np.correlate(steps, end, "valid") + end @ end
        shift = first.shape[1] - quarter - int(misfit.argmin())
        found.append(shift > 0 and first.shape == second.shape and _agree(first, second, shift))
    return sum(found) > len(found) / 2
