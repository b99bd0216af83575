"""Stimulus onsets from a trigger channel, annotations or a stated rate."""

from collections import Counter
from collections.abc import Sequence

import mne
import numpy as np

from ..numerics import InputError

Event = int | str | Sequence[int | str] | None
_NOT_STIMULI = ("bad", "edge", "boundary")


def find_onsets(
    raw: mne.io.BaseRaw, event: Event, stim_channel: str | None, rate: float | None
) -> tuple[np.ndarray, str]:
    """Return the onsets as samples from the start of the data, and where they came from.

    There may be none. Several kinds of event are refused unless `event` chooses among them.
    """
    if rate is not None:
        if event is not None or stim_channel is not None:
            raise InputError("a rate and an event or trigger channel are both given; give only one")
        if not 0 < rate <= raw.info["sfreq"] / 8:
            raise InputError(f"a rate of {rate} Hz does not suit the data; give stimuli a second")
        onsets = np.round(np.arange(0, raw.n_times - 1, raw.info["sfreq"] / rate))
        return onsets.astype(int), f"a rate of {rate:g} Hz"
    origins = [_triggers(raw, stim_channel)] + [_annotations(raw)] * (stim_channel is None)
    origins = [origin for origin in origins if len(origin[0])]
    if not origins:
        return np.zeros(0, int), "nothing"
    wanted = set(as_labels(event))
    onsets, labels, name = next((one for one in origins if wanted <= set(one[1])), origins[0])
    chosen = choose(labels, event, name)
    return np.unique(onsets[chosen]), f"{name}: {', '.join(sorted(set(labels[chosen])))}"


def as_labels(event: Event) -> list[str]:
    """Return the chosen codes or descriptions as text."""
    return [] if event is None else [str(label) for label in np.atleast_1d(np.asarray(event))]


def choose(labels: np.ndarray, event: Event, origin: str) -> np.ndarray:
    """Return which of the labelled events are meant, or list the kinds and ask."""
    counts, wanted = Counter(labels.tolist()), as_labels(event)
    if wanted and set(wanted) <= set(counts):
        return np.isin(labels, wanted)
    if not wanted and len(counts) == 1:
        return np.ones(len(labels), bool)
    kinds = [f"{label} ({count} times)" for label, count in counts.most_common(20)]
    missing = ", ".join(sorted(set(wanted) - set(counts)))
    raise InputError(
        f"{origin} has {f'no event {missing}, only' if wanted else 'several kinds of event:'} "
        f"{', '.join(kinds)}{' and more' * (len(counts) > 20)}; choose with --event "
        "(event= in Python), once for each kind to pool"
    )


def _triggers(raw: mne.io.BaseRaw, name: str | None) -> tuple[np.ndarray, np.ndarray, str]:
    names = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, stim=True, exclude=())]
    if name is not None and name not in raw.ch_names:
        raise InputError(
            f"there is no channel {name}; the trigger channels are {', '.join(names) or 'none'}"
        )
    # Vendors sum their single trigger lines into one of these.
    sums = ("STI101", "STI 101", "STI 014", "STI014", "UPPT001", "TRIGGER")
    for candidate in [name] if name else sorted(names, key=lambda name: name not in sums):
        events = mne.find_events(
            raw, candidate, shortest_event=1, consecutive="increasing", verbose="error"
        )
        if len(events):
            # A code that rises over two samples, as its lines switch one by one, is one event.
            brief = np.append(np.diff(events[:, 0]) == 1, False)
            onsets = events[:, 0] - np.roll(brief, 1) - raw.first_samp
            return onsets[~brief], events[~brief, 2].astype(str), f"trigger channel {candidate}"
    return np.zeros(0, int), np.zeros(0, str), ""


def annotation_samples(raw: mne.io.BaseRaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each annotation's first sample, the sample after its last, and whether it is a flaw.

    Flaws are bad spans and the joins between runs.
    """
    notes = raw.annotations
    onsets = np.asarray(notes.onset, float) - raw.first_time
    starts, stops = np.round(np.array([onsets, onsets + notes.duration]) * raw.info["sfreq"])
    flaws = [str(text).lower().startswith(_NOT_STIMULI) for text in notes.description]
    return starts.astype(int), stops.astype(int), np.array(flaws, bool)


def _annotations(raw: mne.io.BaseRaw) -> tuple[np.ndarray, np.ndarray, str]:
    starts, _, flaws = annotation_samples(raw)
    labels = np.array([str(text) for text in raw.annotations.description], str)
    stimuli = ~flaws & (starts >= 0) & (starts < raw.n_times)
    return starts[stimuli], labels[stimuli], "the annotation list"
