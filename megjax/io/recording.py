"""Raw data and epochs as one kind of thing: a row of samples, with good spans and onsets."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..numerics import InputError
from ..timeseries.spans import in_spans
from .breaks import find_breaks, good_spans
from .events import (
    Event,
    Stimuli,
    StimulusOptions,
    check_stimulus_options,
    epoch_stimuli,
    find_stimuli,
    matching,
    no_stimuli,
)
from .failures import reading
from .opening import Instance, open_recording
from .overlaps import join_overlapping

__all__ = ["Recording", "as_recording", "open_recording"]
_WHOLE = "give a whole recording with all its parts"


@dataclass(frozen=True)
class Recording:
    """Chosen channels of a recording, read on demand. Epochs lie end to end, each a span.

    Those that overlap are joined again, and the `instance` is then continuous.

    `spans` holds the first sample and the end of each unbroken good stretch. `onsets` are the
    samples of the chosen `stimuli`, found with `options`. A `projection` holds the channels to
    read in place of `picks`, and the matrix that makes those from them.
    """

    instance: Instance
    picks: np.ndarray
    spans: np.ndarray
    onsets: np.ndarray
    stimuli: Stimuli
    options: StimulusOptions
    projection: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def events(self) -> str:
        return self.stimuli.description

    @property
    def continuous(self) -> bool:
        return isinstance(self.instance, mne.io.BaseRaw)

    @property
    def sfreq(self) -> float:
        return float(self.instance.info["sfreq"])

    @property
    def names(self) -> list[str]:
        return [self.instance.ch_names[pick] for pick in self.picks]

    @property
    def n_times(self) -> int:
        return int(self.spans[-1, 1])

    @property
    def conditions(self) -> tuple[np.ndarray, np.ndarray]:
        """The onset and the label of every event whose response may lie in the spans."""
        found = self.stimuli
        if self.continuous:
            return np.round(found.samples).astype(int) + found.delay, found.labels
        return self.onsets, found.labels[found.chosen]

    def onsets_of(self, event: Event) -> np.ndarray:
        """Return the onsets of those events, which may be none."""
        which = matching(self.stimuli, event)
        return self.conditions[0][which if self.continuous else which[self.stimuli.chosen]]

    def good(self, start: int, stop: int) -> np.ndarray:
        """Return which samples from `start` to `stop` lie in a span."""
        return in_spans(self.spans, start, stop)

    def stretches(self, length: int) -> list[tuple[int, int]]:
        """Return the limits of five good stretches across the recording, of at most `length`."""
        totals, found = np.cumsum(np.diff(self.spans)), []
        for sample in np.linspace(0, totals[-1] - 1, 7).astype(int)[1:-1]:
            span = np.searchsorted(totals, sample, "right")
            low, high = map(int, self.spans[span])
            start = max(low, min(high - int(totals[span] - sample), high - length))
            found.append((start, min(start + length, high)))
        return found

    def ranges(self) -> np.ndarray:
        """Return the most by which each channel changes in any of five short stretches."""
        return np.max([np.ptp(self.read(*x), axis=1) for x in self.stretches(256)], axis=0)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a copy of the samples from `start` to `stop`, as (channel, time)."""
        picks, matrix = self.projection or (self.picks, None)
        with reading("the recording", _WHOLE):
            if self.continuous:
                data = self.instance.get_data(picks, start, stop)
            else:
                length = len(self.instance.times)
                first, last = start // length, -(-stop // length)
                data = np.concatenate(
                    self.instance.get_data(picks, item=slice(first, last)), axis=1
                )
                data = data[:, start - first * length : stop - first * length]
        if np.iscomplexobj(data):
            raise InputError("the recording holds complex numbers; give it before apply_hilbert")
        return data if matrix is None else matrix @ data


def events_among(instance: Instance, event: Event, **stimulus: Any) -> list[Any]:
    """Return those of several events that a recording has."""
    found = []
    for one in np.ravel(np.asarray(event)).tolist():
        with suppress(InputError):
            as_recording(instance, [0], event=one, **stimulus)
            found.append(one)
    return found


def as_recording(
    instance: Instance,
    picks: Sequence[int] | np.ndarray,
    *,
    find_events: bool = True,
    **stimulus: Any,
) -> Recording:
    """Find the good spans and the stimuli of Raw or Epochs, which are left as they are.

    `stimulus` are the fields of `StimulusOptions`.
    """
    options = StimulusOptions(**stimulus)
    check_stimulus_options(options)
    if isinstance(instance, mne.io.BaseRaw):
        with reading("the recording", _WHOLE):
            breaks = find_breaks(instance)
            stimuli = find_stimuli(instance, options, breaks) if find_events else no_stimuli()
        spans = good_spans(instance, breaks)
        return Recording(instance, np.asarray(picks), spans, stimuli.onsets, stimuli, options)
    if not instance.preload:
        with reading("the epochs", _WHOLE):
            instance = instance.copy()
            instance.drop_bad()  # MNE 1.12 returns nothing if there was nothing to do.
    if not len(instance):
        raise InputError("every epoch has been dropped; loosen the rejection limits")
    stimuli = epoch_stimuli(instance, options)
    with reading("the epochs", _WHOLE):
        joined = join_overlapping(instance, stimuli)
    if joined is not None:
        raw, spans, stimuli = joined
        onsets = np.round(stimuli.onsets).astype(int)
        return Recording(raw, np.asarray(picks), spans, onsets, stimuli, options)
    starts = len(instance.times) * np.flatnonzero(stimuli.chosen)
    spans = np.column_stack([starts, starts + len(instance.times)])
    onsets = starts - round(instance.times[0] * instance.info["sfreq"]) + stimuli.delay
    return Recording(instance, np.asarray(picks), spans, onsets, stimuli, options)
