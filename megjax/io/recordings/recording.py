"""The one thing that every container becomes: a row of samples, with its gaps and its stimuli."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ...numerics import InputError
from ...timeseries.cleaning.gaps import FEWEST_SHARED, find_gaps, trial_clock
from ...timeseries.cleaning.passband import held_bands
from ...timeseries.evoked.conditions import LEAST_TRIALS
from ...timeseries.timing.spans import in_spans, spans_of
from ...timeseries.timing.stimuli import SHORTEST_RESPONSE, TimingOptions
from ..events.stimuli import (
    EVERY,
    Event,
    Marks,
    Stimuli,
    StimulusOptions,
    check_stimulus_options,
    epoch_stimuli,
    find_marks,
    matching,
    no_stimuli,
)
from ..files.failures import reading
from ..notes import Instance, notes_of
from .opening import GIVE_WHOLE

_OTHER_BAND = 0.7  # of a low-pass; a filter's slope does not explain so much less
_MOST_PAUSED = 20  # times the epochs' own samples, that are worth laying out between them
_WITNESSES = 4  # channels that show where a whole helmet has no data
_HARMLESS = 0.05  # of the samples may count twice
_NEAR = 32  # samples on each side of a seam
_MISSING = 1.5  # times the usual interval, beyond which an unknown stimulus may lie between two


@dataclass(frozen=True)
class Recording:
    """Chosen channels of a recording, read on demand. Epochs lie end to end.

    Those that overlap are joined again, and the `instance` is then continuous.

    `spans` holds the first sample and the end of each unbroken stretch of real samples, in which
    none comes twice. `onsets` are the samples of the chosen `stimuli`, found with `options`.
    `bands` are the low-passes, in Hz, that the data of some or all channels show.
    `response` is the first sample from the onset, and the count, of those that enough epochs have.
    A `projection` holds the channels to read in place of `picks`, and the matrix that makes those.
    Series that were read whole, to find their gaps, are kept as `samples` and not read again.
    """

    instance: Instance
    picks: np.ndarray
    spans: np.ndarray
    onsets: np.ndarray
    stimuli: Stimuli
    options: StimulusOptions
    bands: np.ndarray
    response: tuple[int, int] | None = None
    cautions: tuple[str, ...] = ()
    projection: tuple[np.ndarray, np.ndarray] | None = None
    samples: np.ndarray | None = None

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
    def lowpass(self) -> float:
        """The stated one, unless the data show that they were filtered well below it."""
        stated, held = float(self.instance.info["lowpass"]), float(self.bands.max())
        return held if held < _OTHER_BAND * stated else stated

    @property
    def uneven(self) -> bool:
        """Some channel holds a narrower band than the others, as if it was sampled more slowly."""
        return bool(self.bands.min() < _OTHER_BAND * min(self.bands.max(), self.lowpass))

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

    @property
    def labels(self) -> np.ndarray:
        """The kind of event at each of the `onsets`."""
        found = self.stimuli
        firsts = np.unique(found.samples[found.chosen], return_index=True)[1]
        return found.labels[found.chosen][firsts if self.continuous else slice(None)]

    def onsets_of(self, event: Event) -> np.ndarray:
        """Return the onsets of those events, which may be none."""
        which = matching(self.stimuli, event)
        return self.conditions[0][which if self.continuous else which[self.stimuli.chosen]]

    def on_clock(self) -> np.ndarray:
        """Return when each sample was recorded, as far as the events of epochs say so."""
        samples, length = np.arange(self.n_times), len(self.instance.times)
        pauses = np.diff(np.round(self.stimuli.samples).astype(int), prepend=0)[1:] - length
        if self.continuous or (pauses < 0).any() or pauses.sum() > _MOST_PAUSED * self.n_times:
            return samples
        return samples + np.append(0, np.cumsum(pauses))[samples // length]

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
        if self.samples is not None:
            return self.samples[:, start:stop].copy()
        picks, matrix = self.projection or (self.picks, None)
        data = _read(self.instance, picks, start, stop)
        return data if matrix is None else matrix @ data


def _read(instance: Instance, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
    with reading("the recording", GIVE_WHOLE):
        if isinstance(instance, mne.io.BaseRaw):
            data = instance.get_data(picks, start, stop)
        else:
            length = len(instance.times)
            first, last = start // length, -(-stop // length)
            data = np.concatenate(instance.get_data(picks, item=slice(first, last)), axis=1)
            data = data[:, start - first * length : stop - first * length]
    if np.iscomplexobj(data):
        raise InputError("the recording holds complex numbers; give it before apply_hilbert")
    return data


def events_among(instance: Instance, event: Event, **stimulus: Any) -> list[Any]:
    """Return those of several events that a recording has."""
    found = []
    for one in np.ravel(np.asarray(event)).tolist():
        with suppress(InputError):
            _marks(instance, StimulusOptions(one, **stimulus))
            found.append(one)
    return found


def _marks(instance: Instance, options: StimulusOptions) -> Marks:
    if isinstance(instance, mne.io.BaseRaw):
        return find_marks(instance, options)
    edges = len(instance.times) * np.arange(len(instance.events))
    return Marks(epoch_stimuli(instance, options), edges, np.zeros((0, 2), int))


def as_recording(
    instance: Instance,
    picks: Sequence[int] | np.ndarray,
    *,
    any_events: bool = False,
    each: bool = False,
    **stimulus: Any,
) -> Recording:
    """Find the real samples and the stimuli of Raw or Epochs, which are left as they are.

    `stimulus` are the fields of `StimulusOptions`. With `any_events`, all kinds are pooled unless
    one is named, since a response that is left in passes for a link; and there may be none. With
    `each`, every channel is a series of its own, and a gap in one is a gap in all.
    """
    options, picks = StimulusOptions(**stimulus), np.asarray(picks)
    check_stimulus_options(options)
    with reading("the recording", GIVE_WHOLE):
        if isinstance(instance, mne.BaseEpochs) and not instance.preload:
            instance = instance.copy()
            instance.drop_bad()  # MNE 1.12 returns nothing if there was nothing to do.
        if not len(instance):
            raise InputError("every epoch has been dropped; loosen the rejection limits")
        try:
            marks = _marks(instance, options)
        except InputError:
            if not any_events or options.event is not None or options.rate is not None:
                raise
            marks = _marks(instance, options._replace(event=EVERY))
        recording = _laid_out(instance, picks, marks, options, each)
    count, intervals = len(recording.onsets), np.diff(recording.onsets)
    if not any_events or options.given or not count:
        return recording
    if count >= LEAST_TRIALS and np.median(intervals) >= SHORTEST_RESPONSE:
        return recording
    caution = (
        f"The {count} events are too few or too close to average, so the recording counts as rest."
    )
    cautions = (*recording.cautions, caution)
    return replace(recording, onsets=np.zeros(0, int), stimuli=no_stimuli(), cautions=cautions)


def _laid_out(
    instance: Instance, picks: np.ndarray, marks: Marks, options: StimulusOptions, each: bool
) -> Recording:
    """Join epochs that overlap, and find the spans and the band in some or all channels."""
    witnesses = picks if each else picks[:: -(-len(picks) // _WITNESSES)]
    length, (stimuli, breaks, bad) = len(instance.times), marks
    count = len(instance.events) if isinstance(instance, mne.BaseEpochs) else 0
    rows = _read(instance, witnesses, 0, length * max(count, 1))
    good = np.isfinite(rows).any(axis=0)
    if count:
        trials = rows.reshape(len(rows), count, length).swapaxes(0, 1)
        if joined := _join_overlapping(instance, trials, stimuli):
            raw, marks = joined
            return _laid_out(raw, picks, marks, options, each)
        good &= np.repeat(stimuli.chosen, length)
    for start, stop in bad:
        good[start:stop] = False
    zero = -round(instance.times[0] * instance.info["sfreq"])
    events = length * np.arange(count) + zero if count else np.round(stimuli.samples).astype(int)
    gaps, cautions = find_gaps(rows, good, breaks, events, each=each), [*stimuli.cautions]
    for cause, lost in gaps.items():
        good &= ~lost
        epoch, sample = divmod(lost.argmax(), length)
        when = f"in epoch {epoch + 1}" if count else f"at {instance.times[sample]:.3f} s"
        cautions.append(f"Left out {lost.sum():,} samples that {cause}, the first {when}.")
    if not good.any():
        raise InputError(
            "the whole recording is marked bad, or holds no data; check its annotations"
        )
    onsets, response = np.round(stimuli.onsets).astype(int), None
    if count:
        held = good.reshape(count, length)
        stimuli = stimuli._replace(chosen=held.any(axis=1))
        onsets = events[stimuli.chosen] + stimuli.delay
        # A mean of fewer trials would hold more of their fluctuations than of a response.
        shared = np.flatnonzero(held.sum(axis=0) >= min(LEAST_TRIALS, held.sum(axis=0).max()))
        response = int(shared[0] - zero - stimuli.delay), int(np.ptp(shared) + 1)
    spans = spans_of(good, np.append(breaks, bad))
    bands = instance.info["sfreq"] * held_bands(rows, spans)
    found = Recording(instance, picks, spans, onsets, stimuli, options, bands, response)
    return replace(found, cautions=tuple(cautions), samples=rows if each else None)


def _join_overlapping(
    epochs: mne.BaseEpochs, witnesses: np.ndarray, stimuli: Stimuli
) -> tuple[mne.io.BaseRaw, Marks] | None:
    """Return the continuous data and their marks; or None if few samples of the `witnesses` repeat.

    Samples that count several times make every test too sure, and an epoch that holds several
    responses has no one latency. Each epoch gives the samples up to the next one's baseline, at
    the level of the one before. Where a stimulus may have been dropped, its response is left out.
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
