"""Which events are the stimuli: those of a trigger channel, annotations, a list or a rate."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import mne
import numpy as np

from ...numerics import InputError
from ...numerics.errors import listed
from ...timeseries.timing.trigger_line import Pulses, find_pulses
from .bids import listed_events
from .lists import EventList, annotated, as_samples, read_event_list, sort_marks, trial_starts

Event = int | str | Sequence[int | str] | None
EVERY = "*"  # the event that matches all

# Vendors sum their single trigger lines into one of these. The first two are MNE's choice.
_SUMS = ("STI101", "STI 014", "STI 101", "STI014", "UPPT001", "TRIGGER", "Trigger", "Status")
# Neuromag's lines for the head coils, the active shielding and the system's state.
_SYSTEM = re.compile(r"STI ?[23]01|SYS ?\d+|IAS")
# A code as BrainVision writes it, or as MATLAB's and pandas's floats come out.
_NUMBERED = re.compile(r"^(?:Stimulus/S *)?(\d+)(?:\.0+)?$")
_LONGEST_DELAY = 2.0  # seconds
_FEW = 8
_SHOWN = 2**16  # samples of the line that are kept for the report, at most


class StimulusOptions(NamedTuple):
    """The options of the workflows that say what the stimuli are."""

    event: Event = None
    stim_channel: str | None = None
    rate: float | None = None
    stim_mask: int | None = None
    stim_slope: str | None = None
    stim_delay: float = 0.0
    stim_events: Any = None

    @property
    def of_line(self) -> bool:
        return any(x is not None for x in (self.stim_channel, self.stim_mask, self.stim_slope))

    @property
    def given(self) -> bool:
        others = (value for name, value in self._asdict().items() if name != "stim_delay")
        return self.stim_delay != 0 or any(value is not None for value in others)


class Stimuli(NamedTuple):
    """All events of one `origin`, in samples from the start of the data, and which are `chosen`.

    `codes` are second names, by which events can also be chosen. Of a trigger channel, `line` is
    the stretch from sample `line_start` on. `reading` says how it was understood or, without
    events, why each channel has none. `delay` is in samples, and is not yet in `samples`.
    """

    samples: np.ndarray
    labels: np.ndarray
    codes: np.ndarray
    origin: str
    chosen: np.ndarray = np.zeros(0, bool)
    reading: str = ""
    line: np.ndarray | None = None
    line_start: int = 0
    delay: int = 0
    cautions: tuple[str, ...] = ()

    @property
    def onsets(self) -> np.ndarray:
        return np.unique(self.samples[self.chosen]) + self.delay

    @property
    def description(self) -> str:
        kinds = ", ".join(sorted(set(self.labels[self.chosen])))
        return f"{self.origin}: {kinds}" if kinds else self.origin


def no_stimuli(reading: str = "") -> Stimuli:
    return Stimuli(np.zeros(0, int), np.zeros(0, str), np.zeros(0, str), "nothing", reading=reading)


def check_stimulus_options(options: StimulusOptions) -> None:
    """Refuse options that contradict each other, before any data are read."""
    mask, slope, of_line = options.stim_mask, options.stim_slope, options.of_line
    if options.rate is not None and (
        options.event is not None or of_line or options.stim_events is not None
    ):
        raise InputError("a rate and an event or trigger channel are both given; give only one")
    if options.stim_events is not None and of_line:
        raise InputError(
            "a list of events replaces the trigger channel; leave out its name, mask and slope"
        )
    if mask is not None and not (isinstance(mask, int | np.integer) and 0 < mask < 2**63):
        raise InputError(f"the mask is {mask!r}; give the sum of the bits to keep, such as 255")
    if slope not in (None, "+", "-"):
        raise InputError(f"the slope is {slope!r}; give + if pulses begin by rising, or - if not")
    if not abs(options.stim_delay) <= _LONGEST_DELAY:
        raise InputError(
            f"a stimulus cannot come {options.stim_delay:g} s after its trigger; give seconds for "
            "stim_delay= or milliseconds for --stim-delay-ms"
        )


class Marks(NamedTuple):
    """What is marked in a continuous recording: its stimuli, its breaks and its `bad` spans."""

    stimuli: Stimuli
    breaks: np.ndarray
    bad: np.ndarray


def find_marks(raw: mne.io.BaseRaw, options: StimulusOptions) -> Marks:
    """Return the marks of continuous data. There may be no events.

    Several kinds of event are refused unless ``options.event`` chooses among them.
    """
    sfreq, own = raw.info["sfreq"], annotated(raw.annotations, raw.first_time)
    stated = None if options.stim_events is None else read_event_list(options.stim_events, raw)
    sources = own, listed_events(raw, own), stated
    lists = [sort_marks(marks, _as_labels(options.event), sfreq) for marks in sources]
    noted, of_run, given = (marks.events for marks in lists)
    breaks = np.unique(np.concatenate([trial_starts(raw), *(marks.breaks for marks in lists)]))
    breaks = breaks[(breaks > 0) & (breaks < raw.n_times)].astype(int)

    if options.rate is not None:
        found = _periodic(raw, options.rate, breaks)
    elif options.stim_events is not None:
        if not len(given.onsets):
            raise InputError(f"there are no events in {given.name}; give a list that has some")
        found = _on_clock(given, raw, options.event)
    elif len(of_run.onsets) and not options.of_line:
        found = _on_clock(of_run, raw, options.event)
    else:
        found = _recorded(raw, _as_stimuli(noted, sfreq), options)
    delay = round(options.stim_delay * sfreq)
    inside = (found.samples + delay >= 0) & (found.samples + delay < raw.n_times)
    found = found._replace(delay=delay, chosen=found.chosen & inside)
    return Marks(found, breaks, np.concatenate([marks.bad for marks in lists]))


def _as_stimuli(events: EventList, sfreq: float) -> Stimuli:
    return Stimuli(
        as_samples(events.onsets, sfreq), events.labels, _plain(events.codes), events.name
    )


def _on_clock(marks: EventList, raw: mne.io.BaseRaw, event: Event) -> Stimuli:
    """Choose among events that came apart from the recording, and refuse those of another clock."""
    found = _as_stimuli(marks, raw.info["sfreq"])
    outside = (found.samples < 0) | (found.samples > raw.n_times)
    if outside.any():
        raise InputError(
            f"{outside.sum()} of the {len(outside)} events in {marks.name} lie outside the "
            f"{raw.duration:.4g} s of the recording, so they are on another clock; give a table's "
            "onsets in seconds from the first sample, and MNE's events at the recording's rate, "
            f"{raw.info['sfreq']:g} Hz, with its first_samp, {raw.first_samp}, and without any "
            "that were cropped off"
        )
    _check_against_trigger(found, raw)
    chosen, unknown = choose(found, event), np.isnan(marks.onsets)
    if not unknown.any():
        return found._replace(chosen=chosen)
    fault = f"{marks.name} has no onset in the rows {listed(np.array(marks.lines)[unknown])}"
    if (chosen & unknown).any():
        raise InputError(
            f"{fault}; fill those in, or delete the rows of events that did not happen"
        )
    samples, labels, codes, chosen = (column[~unknown] for column in (*found[:3], chosen))
    caution = f"{fault}, which are of other events."
    return Stimuli(samples, labels, codes, marks.name, chosen, cautions=(caution,))


def _check_against_trigger(found: Stimuli, raw: mne.io.BaseRaw) -> None:
    """mne-bids writes an undated run's onsets late by its first sample, and may drop the last."""
    if not raw.first_samp or raw.info["meas_date"] is not None or len(found.samples) < _FEW:
        return
    for _, line, _ in _triggers(raw, StimulusOptions())[0]:
        given = np.isin(found.samples, line.samples).mean()
        earlier = np.isin(found.samples - raw.first_samp, line.samples).mean()
        if earlier > 0.9 > given:
            raise InputError(
                f"the events in {found.origin} come {raw.first_time:g} s after the pulses of "
                f"{line.origin}, so they are on another clock; subtract that from their onsets, or "
                "use that channel with --stim-channel"
            )


def _periodic(raw: mne.io.BaseRaw, rate: float, breaks: np.ndarray) -> Stimuli:
    sfreq = raw.info["sfreq"]
    if not 0 < rate <= sfreq / 8:
        raise InputError(f"a rate of {rate} Hz does not suit the data; give stimuli a second")
    runs = zip([0, *breaks], [*breaks, raw.n_times], strict=True)
    samples = np.concatenate([a + np.round(np.arange(0, b - a - 1, sfreq / rate)) for a, b in runs])
    labels, chosen = np.full(len(samples), ""), np.ones(len(samples), bool)
    caution = (
        f"The recording has {len(breaks) + 1} parts, and the stimuli were taken to start again "
        "with each. If the parts begin at different phases, give the onsets with --stim-events."
    )
    cautions = (caution,) if len(breaks) else ()
    origin = f"a rate of {rate:g} Hz"
    return Stimuli(samples.astype(int), labels, labels, origin, chosen, cautions=cautions)


class _Line(NamedTuple):
    """A trigger channel that has pulses."""

    name: str
    stimuli: Stimuli
    pulses: Pulses


def _recorded(raw: mne.io.BaseRaw, noted: Stimuli, options: StimulusOptions) -> Stimuli:
    """Choose between the trigger channels and the annotations."""
    event, of_line = options.event, options.of_line
    lines, idle = _triggers(raw, options)
    fitting = [line for line in lines if _has(line.stimuli, event)]
    if not fitting and len(noted.samples) and not of_line and (_has(noted, event) or not lines):
        return noted._replace(chosen=choose(noted, event))
    if not lines:
        return no_stimuli(", ".join(f"{name} is {why}" for name, why in list(idle.items())[:3]))
    if any(not np.array_equal(x.pulses.onsets, fitting[0].pulses.onsets) for x in fitting):
        counts = ", ".join(f"{x.name} ({len(x.pulses.onsets)})" for x in fitting)
        raise InputError(
            f"several trigger channels have pulses: {counts}; name the one of the stimuli with "
            "--stim-channel (stim_channel= in Python)"
        )
    _, found, pulses = (fitting or lines)[0]
    states, doubtful = pulses.states, pulses.doubtful
    if event is None and states.sum() < _FEW and not states.all():
        others = found._replace(labels=found.labels[~states], codes=found.codes[~states])
        chosen = ~states
        chosen[~states] = choose(others, None)
    elif event is None and doubtful.any():
        chosen = doubtful
    else:
        chosen = choose(found, event)
    if (chosen & doubtful).any():
        raise InputError(
            f"{found.origin} does not show at which level it rests, so a stimulus may be a rise or "
            "a fall; say which with --stim-slope + or --stim-slope - (stim_slope= in Python)"
        )
    cautions = [*_shifted(found.samples[chosen], noted, raw.info["sfreq"])] if not of_line else []
    if passed := [name for name in idle if name in _SUMS]:
        cautions.append(
            f"{passed[0]} has no pulses, so the stimuli were taken from {found.origin}; check that "
            "these are no responses."
        )
    return found._replace(chosen=chosen, cautions=tuple(cautions))


def _shifted(samples: np.ndarray, noted: Stimuli, sfreq: float) -> Iterator[str]:
    """Yield a caution if annotations look like these triggers, corrected for a delay."""
    for label, count in Counter(noted.labels.tolist()).items():
        if count == len(samples) >= _FEW:
            lags = (noted.samples[noted.labels == label] - samples) / sfreq
            if 1.5 / sfreq < abs(np.median(lags)) < 0.1 and np.ptp(lags) < 0.04:
                yield (
                    f"The annotations {label!r} lie {1e3 * np.median(lags):+.0f} ms from the "
                    "triggers that were used; if they are the corrected onsets, choose them with "
                    "--event or --stim-events."
                )


def _triggers(raw: mne.io.BaseRaw, options: StimulusOptions) -> tuple[list[_Line], dict[str, str]]:
    """Return the first summed channel that has pulses, or else all the single lines that have.

    The second result says why each channel that was passed over has none.
    """
    names = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, stim=True, exclude=())]
    named, marks = options.stim_channel, annotated(raw.annotations, raw.first_time)
    if named is not None and named not in raw.ch_names:
        raise InputError(
            f"there is no channel {named}; the trigger channels are {', '.join(names) or 'none'}"
        )
    preferred = [name for name in [mne.get_config("MNE_STIM_CHANNEL"), *_SUMS[:2]] if name]
    sums = [name for name in preferred if name in raw.ch_names]
    sums += [name for name in _SUMS if name in names and name not in sums]
    singles = [name for name in names if name not in sums and not _SYSTEM.match(name)]
    ends = np.column_stack([marks.onsets, marks.onsets + marks.durations])
    skipped = as_samples(ends[marks.labels == "BAD_ACQ_SKIP"], raw.info["sfreq"])
    found, idle = [], {}
    for group in [[named]] if named else [*([name] for name in sums), singles]:
        lines = raw.get_data([*map(raw.ch_names.index, group)], verbose="error") if group else ()
        for name, line in zip(group, lines, strict=True):
            for start, stop in skipped:
                line[max(start, 0) : stop] = np.nan
            pulses = find_pulses(line, name, options.stim_mask, options.stim_slope)
            if not len(pulses.onsets):
                idle[name] = pulses.reading
                continue
            first, last = _stretch(pulses.onsets, raw.info["sfreq"])
            stimuli = Stimuli(
                pulses.onsets,
                pulses.codes.astype(str),
                pulses.values.astype(str),
                f"trigger channel {name}",
                reading=pulses.reading,
                line=line[first:last].copy(),
                line_start=first,
            )
            found.append(_Line(name, stimuli, pulses))
        if found:
            break
    return found, idle


def _stretch(onsets: np.ndarray, sfreq: float) -> tuple[int, int]:
    """Return the ends of about six intervals from the middle of the events."""
    interval = np.median(np.diff(np.unique(onsets))) if np.ptp(onsets) else sfreq / 4
    length = int(min(max(6 * interval, sfreq / 2), _SHOWN))
    first = max(0, int(onsets[len(onsets) // 2]) - length // 12)
    return first, first + length


def _plain(codes: Iterable[str]) -> np.ndarray:
    return np.array([_NUMBERED.sub(r"\1", code) for code in codes], str)


def epoch_stimuli(epochs: mne.BaseEpochs, options: StimulusOptions) -> Stimuli:
    """Return one event an epoch, at its time in the recording, counted at the epochs' rate."""
    if options._replace(event=None, stim_delay=0.0).given:
        raise InputError(
            "epochs already have their stimuli; leave out the rate, the list of events and the "
            "options of the trigger channel"
        )
    sfreq, names = epochs.info["sfreq"], {code: name for name, code in epochs.event_id.items()}
    labels = np.array([names.get(code, str(code)) for code in epochs.events[:, 2]])
    # Events keep the samples of the raw data when epochs are decimated or resampled.
    raw_sfreq = np.ravel(getattr(epochs, "_raw_sfreq", None) or sfreq)[0]
    samples = epochs.events[:, 0] * (sfreq / raw_sfreq)
    # EEGLAB's epochs are named by their codes, and numbered in the order in which they come.
    by_name = all(name.isdecimal() for name in _plain(names.values()))
    codes = _plain(labels) if by_name else epochs.events[:, 2].astype(str)
    found = Stimuli(samples, labels, codes, "epochs")
    chosen = choose(found._replace(origin="the set of epochs"), options.event)
    return found._replace(chosen=chosen, delay=round(options.stim_delay * sfreq))


def _as_labels(event: Event) -> list[str]:
    events = [] if event is None else np.atleast_1d(np.asarray(event)).tolist()
    return [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in events]


def _matching(found: Stimuli, wanted: str) -> np.ndarray:
    """Match a name as MNE's epochs do, by the tags between its slashes, or else a code."""
    if wanted == EVERY:
        return np.ones(len(found.labels), bool)
    tags = set(wanted.split("/"))
    named = [label for label in set(found.labels.tolist()) if tags <= set(label.split("/"))]
    coded = found.codes == wanted
    if coded.any() and coded[found.labels == wanted].all():
        return coded
    return np.isin(found.labels, np.array(named, str))


def _has(found: Stimuli, event: Event) -> bool:
    return all(_matching(found, wanted).any() for wanted in _as_labels(event))


def matching(found: Stimuli, event: Event) -> np.ndarray:
    """Return which of the events are any of these, which may be none."""
    return np.any([_matching(found, wanted) for wanted in _as_labels(event)], axis=0)


def choose(found: Stimuli, event: Event) -> np.ndarray:
    """Return which of the events are meant, or list the kinds and ask."""
    counts = Counter(found.labels.tolist())
    matches = {wanted: _matching(found, wanted) for wanted in _as_labels(event)}
    missing = ", ".join(sorted(wanted for wanted, which in matches.items() if not which.any()))
    if matches and not missing:
        return np.any(list(matches.values()), axis=0)
    if not matches and len(counts) == 1:
        return np.ones(len(found.labels), bool)
    kinds = [f"{label} ({count} times)" for label, count in counts.most_common(20)]
    fault = f"no event {missing}, only" if matches else "several kinds of event:"
    raise InputError(
        f"{found.origin} has {fault} {', '.join(kinds)}{' and more' * (len(counts) > 20)}; choose "
        "with --event (event= in Python), once for each kind to pool"
    )
