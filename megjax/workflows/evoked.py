"""Splitting a recording into its evoked response and the fluctuations around it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ..io.recording import Recording
from ..numerics import InputError
from .stream import Block, Stream

_LONGEST_RESPONSE = 1.0  # seconds
_LEAST_STIMULI = 8


@dataclass(frozen=True)
class Evoked:
    """The least-squares response, which starts `first` samples from each onset.

    `starts` are the samples at which the responses begin. `solver` turns sums over the stimuli
    into a response; it is a count of trials at each sample where responses do not overlap.
    """

    average: np.ndarray
    starts: np.ndarray
    first: int
    period: float
    solver: np.ndarray

    def times(self, sfreq: float) -> np.ndarray:
        return (self.first + np.arange(self.average.shape[1])) / sfreq

    def filtered(self, filters: np.ndarray) -> "Evoked":
        """Return the response as (row, channel) spatial filters see it."""
        return replace(self, average=filters @ self.average)

    def subtract(self, block: Block) -> np.ndarray:
        """Return the fluctuations of a block."""
        data = block.data.copy()
        for _, in_block, in_response in overlaps(self.starts, self.average.shape[1], block):
            data[:, in_block] -= self.average[:, in_response]
        data[:, ~block.good] = 0
        return data


def overlaps(starts: np.ndarray, length: int, block: Block) -> Iterator[tuple[int, slice, slice]]:
    """Yield each response that reaches into a block: its number, and the slices that coincide."""
    offsets, size = starts - block.start, block.data.shape[1]
    for number in np.flatnonzero((offsets > -length) & (offsets < size)):
        low, high = max(offsets[number], 0), min(offsets[number] + length, size)
        yield int(number), slice(low, high), slice(low - offsets[number], high - offsets[number])


def solve(solver: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return the response whose sums over the stimuli, along the last axis, are `sums`."""
    if solver.ndim == 1:
        return sums / solver
    flat = sums.reshape(-1, sums.shape[-1])
    return linalg.cho_solve((solver, True), flat.T).T.reshape(sums.shape)


def baselined(average: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Subtract the mean before the stimulus or, without such samples, the median."""
    before = times < 0
    level = average[:, before].mean(axis=1) if before.any() else np.median(average, axis=1)
    return average - level[:, None]


def about_median(waveforms: np.ndarray, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Subtract each row's median. A source is mostly at rest; a short baseline is noisier."""
    return waveforms - np.median(waveforms[:, samples], axis=1, keepdims=True)


def check_stimuli(recording: Recording) -> None:
    """Refuse a recording whose stimuli are too few to average."""
    count = len(recording.onsets)
    if not count:
        reading = recording.stimuli.reading
        raise InputError(
            "the recording has no events, in a trigger channel or in annotations"
            + f" ({reading})" * bool(reading)
            + "; name the trigger channel with --stim-channel, give a list with --stim-events, or "
            "state the stimulus rate with --rate"
        )
    if count < _LEAST_STIMULI:
        raise InputError(
            f"the recording has {count} {'stimulus' if count == 1 else 'stimuli'} (from "
            f"{recording.events}), too few to average; give one with at least {_LEAST_STIMULI}, "
            "and preferably hundreds"
        )


def estimate_evoked(stream: Stream) -> Evoked:
    """Average on the onsets in one pass, by least squares so that responses may overlap."""
    recording = stream.recording
    check_stimuli(recording)
    if recording.continuous:
        shortest, period = np.percentile(np.diff(recording.onsets), [5, 50])
        # Responses that overlapped by the rounding of their onsets would get a spike at each end.
        steady = period - shortest <= max(2, 0.02 * period)
        length = int(min(shortest if steady else period, _LONGEST_RESPONSE * recording.sfreq))
        first = -round(0.1 * length)
    else:
        length = len(recording.instance.times)
        first = int(recording.spans[0, 0] - recording.onsets[0])
        period = _epoch_period(recording, length)
    if length < 8:
        raise InputError(
            f"the stimuli (from {recording.events}) are only {length} samples apart; choose other "
            "events with --event or --stim-channel"
        )
    starts = recording.onsets + first
    sums = np.zeros((len(recording.picks), length))
    gram, total = sparse.csr_array((length, length)), np.zeros(len(sums))
    for block in stream:
        rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
        for _, in_block, in_response in overlaps(starts, length, block):
            sums[:, in_response] += block.data[:, in_block]
            rows.append(np.r_[in_block][block.good[in_block]])
            columns.append(np.r_[in_response][block.good[in_block]])
        places = np.concatenate(rows), np.concatenate(columns)
        design = sparse.csr_array((np.ones(len(places[0])), places), (stream.length, length))
        gram += design.T @ design
        total += block.data.sum(axis=1)
    if gram.diagonal().max() < _LEAST_STIMULI / 2:
        raise InputError("nearly all stimuli lie in spans marked bad; mark less of the recording")
    # Samples that no good trial covers, as in a stimulus artefact marked bad, come out as zero.
    solver = np.maximum(gram.diagonal(), 1.0)
    if gram.count_nonzero() > np.count_nonzero(gram.diagonal()):
        # An offset would be counted once for each of the responses that overlap.
        sums -= np.outer(total / np.diff(recording.spans).sum(), gram.diagonal())
        solver = linalg.cholesky(gram.toarray() + 1e-6 * np.eye(length), lower=True)
    return Evoked(solve(solver, sums), starts, first, float(period), solver)


def _epoch_period(recording: Recording, length: int) -> float:
    """Return the stimulus interval where an epoch holds it twice over, else half an epoch."""
    interval = float(np.median(np.diff(recording.stimuli.samples)))
    return interval if 8 <= interval <= length / 2 else length / 2
