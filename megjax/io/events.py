"""Which events are the stimuli: those of a trigger channel, annotations, a list or a rate."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import mne
import numpy as np

from ..numerics import InputError
from .bids import listing
from .breaks import annotation_samples, is_flaw
from .event_lists import read_event_list
from .notes import Notes
from .trigger_line import find_pulses

Event = int | str | Sequence[int | str] | None
EVERY = "*"  # the event that matches all

# Vendors sum their single trigger lines into one of these. The first two are MNE's choice.
_SUMS = ("STI101", "STI 014", "STI 101", "STI014", "UPPT001", "TRIGGER", "Trigger", "Status")
# Neuromag's lines for the head coils, the active shielding and the system's state.
_SYSTEM = re.compile(r"STI ?[23]01|SYS ?\d+|IAS")
# A code as BrainVision writes it, or as MATLAB's and pandas's floats come out.
_NUMBERED = re.compile(r"^(?:Stimulus/S *)?(\d+)(?:\.0+)?$")
_LINES_AT_ONCE = 8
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
    mask, slope = options.stim_mask, options.stim_slope
    of_line = any(value is not None for value in (options.stim_channel, mask, slope))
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


def find_stimuli(raw: mne.io.BaseRaw, options: StimulusOptions, breaks: np.ndarray) -> Stimuli:
    """Return the events of continuous data. There may be none.

    Several kinds of event are refused unless ``options.event`` chooses among them.
    """
    sfreq = raw.info["sfreq"]
    if options.rate is not None:
        found = _periodic(raw, options.rate, breaks)
    elif options.stim_events is not None:
        listed = read_event_list(options.stim_events, raw)
        samples = np.round(listed.onsets * sfreq).astype(int)
        found = Stimuli(samples, listed.labels, _plain(listed.codes), listed.name)
        if not len((found := _without_flaws(found)).samples):
            raise InputError(f"there are no events in {listed.name}; give a list that has some")
        found = found._replace(chosen=choose(found, options.event))
    else:
        found = _recorded(raw, options)
    found = found._replace(delay=round(options.stim_delay * sfreq))
    times = found.samples + found.delay
    outside = found.chosen & ((times < 0) | (times >= raw.n_times))
    if not outside.any():
        return found
    fault = (
        f"{outside.sum()} of the {found.chosen.sum()} stimuli from {found.origin} lie outside the "
        f"{raw.n_times / sfreq:.4g} s of the recording"
    )
    if options.stim_events is not None and outside.sum() > found.chosen.sum() / 2:
        raise InputError(f"{fault}; give this recording's own events, with onsets in seconds")
    cautions = (*found.cautions, f"{fault}, and were left out.")
    return found._replace(chosen=found.chosen & ~outside, cautions=cautions)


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


def _recorded(raw: mne.io.BaseRaw, options: StimulusOptions) -> Stimuli:
    """Choose between the trigger channels and the annotations."""
    notes, event = listing(raw), options.event
    noted = _annotations(raw, notes)
    of_line = any(
        x is not None for x in (options.stim_channel, options.stim_mask, options.stim_slope)
    )
    if notes.listed and len(noted.samples) and not of_line:
        return noted._replace(chosen=choose(noted, event))
    lines, idle = _triggers(raw, options)
    fitting = [line for line in lines if _has(line[0], event)]
    if not fitting and len(noted.samples) and not of_line and (_has(noted, event) or not lines):
        return noted._replace(chosen=choose(noted, event))
    if not lines:
        return no_stimuli(", ".join(f"{name} is {why}" for name, why in list(idle.items())[:3]))
    if any(not np.array_equal(line[0].samples, fitting[0][0].samples) for line in fitting):
        counts = ", ".join(f"{x.origin.split(' ', 2)[2]} ({len(x.samples)})" for x, *_ in fitting)
        raise InputError(
            f"several trigger channels have pulses: {counts}; name the one of the stimuli with "
            "--stim-channel (stim_channel= in Python)"
        )
    found, states, doubtful = (fitting or lines)[0]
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


def _triggers(
    raw: mne.io.BaseRaw, options: StimulusOptions
) -> tuple[list[tuple[Stimuli, np.ndarray, np.ndarray]], dict[str, str]]:
    """Return the first summed channel that has pulses, or else all the single lines that have.

    With each come its `Pulses.states` and `Pulses.doubtful`. The second result says why each
    channel that was passed over has none.
    """
    names = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, stim=True, exclude=())]
    if (named := options.stim_channel) is not None and named not in raw.ch_names:
        raise InputError(
            f"there is no channel {named}; the trigger channels are {', '.join(names) or 'none'}"
        )
    preferred = [name for name in [mne.get_config("MNE_STIM_CHANNEL"), *_SUMS[:2]] if name]
    sums = [name for name in preferred if name in raw.ch_names]
    sums += [name for name in _SUMS if name in names and name not in sums]
    singles = [name for name in names if name not in sums and not _SYSTEM.match(name)]
    starts, stops, descriptions = annotation_samples(raw)
    skipped = descriptions == "BAD_ACQ_SKIP"
    found, idle = [], {}
    for group in [[named]] if named else [*([name] for name in sums), singles]:
        for name, line in _read_lines(raw, group):
            for start, stop in zip(starts[skipped], stops[skipped], strict=True):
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
            found.append((stimuli, pulses.states, pulses.doubtful))
        if found:
            break
    return found, idle


def _read_lines(raw: mne.io.BaseRaw, names: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield whole channels. Most formats cost a pass over the file for each read."""
    for first in range(0, len(names), _LINES_AT_ONCE):
        some = names[first : first + _LINES_AT_ONCE]
        picks = [raw.ch_names.index(name) for name in some]
        yield from zip(some, raw.get_data(picks, verbose="error"), strict=True)


def _stretch(onsets: np.ndarray, sfreq: float) -> tuple[int, int]:
    """Return the ends of about six intervals from the middle of the events."""
    interval = np.median(np.diff(np.unique(onsets))) if np.ptp(onsets) else sfreq / 4
    length = int(min(max(6 * interval, sfreq / 2), _SHOWN))
    first = max(0, int(onsets[len(onsets) // 2]) - length // 12)
    return first, first + length


def _annotations(raw: mne.io.BaseRaw, notes: Notes) -> Stimuli:
    samples, _, labels = annotation_samples(raw)
    known = dict(notes.codes)
    codes = _plain([known.get(label, label) for label in labels.tolist()])
    origin = notes.listed or "the annotation list"
    inside = (samples >= 0) & (samples < raw.n_times)
    return _without_flaws(Stimuli(samples[inside], labels[inside], codes[inside], origin))


def _plain(codes: Iterable[str]) -> np.ndarray:
    return np.array([_NUMBERED.sub(r"\1", code) for code in codes], str)


def _without_flaws(found: Stimuli) -> Stimuli:
    kept = ~is_flaw(found.labels)
    return Stimuli(found.samples[kept], found.labels[kept], found.codes[kept], found.origin)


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
    if wanted not in named and (found.codes == wanted).any():
        return found.codes == wanted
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
