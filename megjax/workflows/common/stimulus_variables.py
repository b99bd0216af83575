"""What a result says about its stimuli, and the caution that they may be timed wrongly."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...io.events.stimuli import StimulusOptions
from ...io.recordings.recording import Recording
from ...numerics.errors import listed
from ..settings import label
from .link_variables import Variables
from .progress import Progress

_MOST_KINDS = 40
_CLEAR = 6  # robust standard deviations of a waveform, which its noise does not reach


def stimulus_variables(recording: Recording) -> Variables:
    """Return the count and the intervals of each kind of event, and a stretch of their line."""
    found, sfreq = recording.stimuli, recording.sfreq
    if not len(found.samples):
        return {}
    counts, used = Counter(found.labels.tolist()), set(found.labels[found.chosen].tolist())
    kinds = sorted(counts, key=lambda kind: (kind not in used, -counts[kind], kind))[:_MOST_KINDS]
    gaps = [np.diff(np.sort(found.samples[found.labels == kind])) / sfreq for kind in kinds]
    # Trials that came without a clock lie end to end, whatever time passed between them.
    timed = recording.continuous or (np.diff(found.samples) != len(recording.instance.times)).any()
    intervals = [np.percentile(x, [0, 50, 100]) if timed and len(x) else [np.nan] * 3 for x in gaps]
    variables: Variables = {
        "event": ("event", [kind or "unmarked" for kind in kinds], {"reading": found.reading}),
        "event_count": ("event", [counts[kind] for kind in kinds]),
        "event_used": ("event", [kind in used for kind in kinds]),
        "statistic": ("statistic", ["shortest", "median", "longest"]),
        "event_interval": (("event", "statistic"), intervals, {"units": "s"}),
    }
    if recording.continuous:
        variables["stimulus_onset"] = ("stimulus", recording.onsets / sfreq, {"units": "s"})
    if found.line is not None:
        times = (found.line_start + np.arange(len(found.line))) / sfreq
        variables["line_time"] = ("line_time", times, {"units": "s"})
        variables["trigger_line"] = ("line_time", found.line, {"long_name": found.origin})
    return variables


def stimulus_settings(recording: Recording) -> dict[str, Any]:
    """Return the options as they were used, a file by its name alone and the delay as rounded."""
    options: StimulusOptions = recording.options
    return {
        "events": recording.events,
        "n_stimuli": len(recording.onsets),
        "stim_mask": options.stim_mask,
        "stim_slope": options.stim_slope,
        "stim_delay": recording.stimuli.delay / recording.sfreq,
        "stim_events": label(options.stim_events),
    }


def caution_if_early(
    waveforms: np.ndarray, times: np.ndarray, names: Sequence[str], progress: Progress
) -> None:
    """Caution where a row's highest peak is clear of its noise and comes before the stimulus."""
    sizes = np.abs(waveforms - np.median(waveforms, axis=1, keepdims=True))
    peaks = times[sizes.argmax(axis=1)]
    clear = sizes.max(axis=1) > _CLEAR * 1.4826 * np.median(sizes, axis=1)
    rows = np.flatnonzero(clear & (peaks < 0)).tolist()
    early = [f"{names[row]} at {1e3 * peaks[row]:.1f} ms" for row in rows]
    if early:
        progress.caution(
            f"The response peaks before its stimulus ({listed(early, 4)}), so the events may mark "
            "the ends of the pulses, or responses, or come late; check the trigger's polarity and "
            "delay."
        )
