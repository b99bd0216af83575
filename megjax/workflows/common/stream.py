"""A recording as cleaned blocks of one size, so that memory does not grow with its length."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ...io.recordings.recording import Recording
from ...numerics import InputError
from ...numerics.batching import device_memory
from ...timeseries import Timing, TimingOptions, clean, find_mains, stimulus_timing
from ...timeseries.cleaning.lines import remove_lines
from .progress import Progress

_CACHE_BYTES = 0.6e9


def recording_timing(
    recording: Recording,
    options: TimingOptions,
    window: tuple[float, float] | None = None,
) -> Timing:
    return stimulus_timing(
        recording.onsets,
        (len(recording.picks), recording.n_times),
        sfreq=recording.sfreq,
        lowpass=recording.lowpass,
        spans=recording.spans,
        epochs=not recording.continuous,
        window=window,
        options=options,
        response=recording.response,
    )


class _Block(NamedTuple):
    data: Array
    level: Any
    state: Any


class Stream:
    """Each block's first sample, and what `clean` makes of it. Each pass gives the same ones.

    As many blocks as fit the share `memory` of 0.6 GB, or of a quarter of an accelerator, stay on
    the device for later passes. The rest are read again.
    No pass reads a value back, so the device works on one block while the next is read.

    A `correction` takes each cleaned block, its start, the state that it gave for the block before
    and the projector. It returns the projected block and a state; `state` is the last of a pass.
    The recording's channels fill the rows that are `live`, and the others are zero.
    """

    def __init__(
        self,
        recording: Recording,
        timing: Timing,
        mains: float | None,
        progress: Progress,
        projector: np.ndarray | None = None,
        memory: float = 1.0,
        live: np.ndarray | None = None,
    ) -> None:
        self.live = np.ones(len(recording.picks), bool) if live is None else live
        self._room = memory * max(_CACHE_BYTES, device_memory() / 4)
        self.recording, self.timing, self.progress = recording, timing, progress
        longest = recording.spans[np.diff(recording.spans).argmax()]
        start = int(longest[0]) if recording.continuous else int(recording.spans[0, 0])
        stop = min(start + timing.block, longest[1] if recording.continuous else recording.n_times)
        self._probe, self.stated_mains = self._read(start, int(stop)), mains
        self._level = self._probe.sum(axis=1) / recording.good(start, int(stop)).sum()
        self.correction: Callable[[Array, int, Any, Any], tuple[Array, Any]] | None = None
        self.state: Any = None
        self.lines: list[float] = []
        self.project(projector)

    def project(self, projector: np.ndarray | None) -> None:
        """Clean with this projector from now on, and measure the mains, which it may uncover."""
        self.projector = projector
        if self.correction is None:
            self.mains = _mains(self._probe, projector, self.recording, self.stated_mains)
        self._cache: list[_Block] = []

    def remove(self, lines: list[float]) -> None:
        """Take out these narrow lines too, from now on."""
        self.lines, self._cache = self.lines + lines, []

    @property
    def kept(self) -> list[tuple[int, Array]]:
        """The first blocks of the last pass, which need not be read again."""
        return [(number * self.timing.block, x.data) for number, x in enumerate(self._cache)]

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        starts = range(0, self.recording.n_times, self.timing.block)
        level, state = self._level, None
        for number, start in self.progress.over(enumerate(starts), len(starts)):
            cached = number < len(self._cache)
            block = self._cache[number] if cached else self._clean(start, level, state)
            if number == len(self._cache) and (number + 1) * block.data.nbytes < self._room:
                self._cache.append(block)
            level, state = block.level, block.state
            yield start, block.data
        self.state = state

    def _read(self, start: int, stop: int) -> np.ndarray:
        data = self.recording.read(start, stop)
        data[:, ~self.recording.good(start, stop)] = 0
        if not np.isfinite(data.sum()):
            row, column = np.argwhere(~np.isfinite(data))[0]
            raise InputError(
                f"channel {self.recording.names[row]} holds NaN or infinity at "
                f"{(start + column) / self.recording.sfreq:.3f} s; mark the channel or the span bad"
            )
        return self.spread(data)

    def spread(self, rows: Any) -> np.ndarray:
        """Put the rows of the recording's channels in their places."""
        if self.live.all():
            return rows
        whole = np.zeros((len(self.live), rows.shape[1]))
        whole[self.live] = rows
        return whole

    def _clean(self, start: int, level: Any, state: Any) -> _Block:
        data = self._read(start, min(start + self.timing.block, self.recording.n_times))
        if missing := self.timing.block - data.shape[1]:
            data = np.pad(data, ((0, 0), (0, missing)))
        projector = self.projector if self.correction is None else None
        block, level = clean(
            data, self.timing, mains=self.mains, projector=projector, start=start, level=level
        )
        if self.lines:
            # Padded, so that recordings share their compiled code.
            lines = np.pad(self.lines, (0, -len(self.lines) % 4))
            block = remove_lines(block, lines, self.recording.sfreq)
        if self.correction is not None:
            block, state = self.correction(block, start, state, self.projector)
        return _Block(block, level, state)


def _mains(probe: np.ndarray, projector: Any, recording: Recording, stated: float | None) -> float:
    """Return the measured frequency of the line, else the stated one, or 0 if there is none."""
    if stated is not None and not 0 <= stated < recording.sfreq / 2:
        raise InputError(f"a mains frequency of {stated} Hz is not in the data; give 50, 60 or 0")
    noted = recording.instance.info["line_freq"]
    if not recording.continuous:
        return float(stated if stated is not None else noted or 0)
    nominals = {stated} if stated is not None else {noted or 50.0, 50.0, 60.0}
    nominals = {float(nominal) for nominal in nominals if 0 < nominal < recording.sfreq / 2 - 3}
    lines = tuple(sorted(nominals))
    found = find_mains(probe, sfreq=recording.sfreq, nominal=lines, projector=projector)
    return float(found) or float(stated or 0)
