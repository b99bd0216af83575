"""A recording as cleaned blocks of one size, so that memory does not grow with its length."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..io.recording import Recording
from ..numerics import InputError
from ..timeseries.mains import measure_mains, remove_mains
from .progress import Progress

_BLOCK_SECONDS = 8
_DRIFT_HZ = 0.2
_CACHE_BYTES = 0.6e9


class Block(NamedTuple):
    """Samples from `start` on. They are zero where not `good`; `follows` is False after a break."""

    start: int
    data: np.ndarray
    good: np.ndarray
    follows: np.ndarray


class Stream:
    """The blocks of a recording without offsets, drift and mains. Each pass gives the same ones.

    Every channel gets the same filters, which therefore cancel in every link. Epochs are too short
    to lose their drift or mains without harm, so they keep both. As many blocks as fit 0.6 GB are
    kept for later passes, and the rest are read again.
    """

    def __init__(
        self,
        recording: Recording,
        mains: float | None,
        progress: Progress,
        projector: np.ndarray | None = None,
    ) -> None:
        self.recording, self.progress, self.projector = recording, progress, projector
        length = min(_BLOCK_SECONDS * recording.sfreq, 2**24 / len(recording.picks))
        self.length = 2 ** max(8, round(np.log2(min(length, recording.n_times))))
        longest = recording.spans[np.diff(recording.spans).argmax()]
        start = int(longest[0]) if recording.continuous else int(recording.spans[0, 0])
        stop = min(start + self.length, longest[1] if recording.continuous else recording.n_times)
        probe = self._read(start, int(stop))[0]
        self._offset = probe.mean(axis=1, keepdims=True)
        self.mains = _find_mains(
            probe if projector is None else projector @ probe, recording, mains
        )
        self._cache: list[tuple[Block, np.ndarray]] = []

    def __iter__(self) -> Iterator[Block]:
        starts = range(0, self.recording.n_times, self.length)
        level = np.zeros_like(self._offset)
        for number, start in self.progress.over(enumerate(starts), len(starts)):
            if number < len(self._cache):
                block, level = self._cache[number]
            else:
                block, level = self._clean(start, level)
                if (number + 1) * block.data.nbytes < _CACHE_BYTES:
                    self._cache.append((block, level))
            yield block

    def _read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        data, good = self.recording.read(start, stop), self.recording.good(start, stop)
        data[:, ~good] = 0
        if not np.isfinite(data.sum()):
            row, column = np.argwhere(~np.isfinite(data))[0]
            raise InputError(
                f"channel {self.recording.names[row]} holds NaN or infinity at "
                f"{(start + column) / self.recording.sfreq:.3f} s; mark the channel or the span bad"
            )
        return data, good

    def _clean(self, start: int, level: np.ndarray) -> tuple[Block, np.ndarray]:
        recording = self.recording
        data, good = self._read(start, min(start + self.length, recording.n_times))
        follows = good & ~np.isin(start + np.arange(len(good)), recording.spans[:, 0])
        if recording.continuous:
            level = self._remove_drift(data, start, level)
        else:
            data = (data - self._offset) * good
        if missing := self.length - len(good):
            data = np.pad(data, ((0, 0), (0, missing)))
            good, follows = np.pad(good, (0, missing)), np.pad(follows, (0, missing))
        if self.mains and recording.continuous:
            data = np.asarray(remove_mains(data, self.mains, sfreq=recording.sfreq, good=good))
        if self.projector is not None:
            data = self.projector @ data
        return Block(start, data, good, follows), level

    def _remove_drift(self, data: np.ndarray, start: int, level: np.ndarray) -> np.ndarray:
        """High-pass each span in place, from its own offset on; return the filter's state."""
        pole = np.exp(-2 * np.pi * min(_DRIFT_HZ / self.recording.sfreq, 1e-3))
        for first, last in self.recording.spans - start:
            if last > 0 and first < data.shape[1]:
                part = data[:, max(first, 0) : last]
                if first >= 0:
                    level = -part[:, : round(1 / (1 - pole))].mean(axis=1, keepdims=True)
                part[:], level = signal.lfilter([1, -1], [1, -pole], part, zi=level)
        return level


def _find_mains(probe: np.ndarray, recording: Recording, stated: float | None) -> float:
    """Return the measured frequency of the line, or 0 if there is none to remove."""
    if stated is not None and not 0 <= stated < recording.sfreq / 2:
        raise InputError(f"a mains frequency of {stated} Hz is not in the data; give 50, 60 or 0")
    noted = recording.instance.info["line_freq"]
    nominals = {stated} if stated is not None else {noted or 50.0, 50.0, 60.0}
    nominals = {float(nominal) for nominal in nominals if 0 < nominal < recording.sfreq / 2 - 3}
    if not recording.continuous:
        return float(stated if stated is not None else noted or 0)
    lines = [tuple(map(float, measure_mains(probe, recording.sfreq, x))) for x in sorted(nominals)]
    frequency, prominence = max(lines, key=lambda line: line[1], default=(0.0, 0.0))
    if prominence > 1.5 + 8 / np.sqrt(len(probe)):  # noise stays below this
        return frequency
    return float(stated or (noted if noted in nominals else 0))
