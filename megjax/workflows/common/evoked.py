"""The pass that averages a recording on its stimuli, and what it asks of them."""

import numpy as np

from ...io.recordings.recording import Recording
from ...numerics import InputError
from ...timeseries import EvokedSums, evoked_sums
from ...timeseries.evoked.conditions import LEAST_TRIALS
from .stream import Stream


def check_stimuli(recording: Recording) -> None:
    """Refuse a recording whose stimuli are too few to average."""
    count = len(recording.onsets)
    if not count:
        reading = recording.stimuli.reading
        raise InputError(
            "the recording has no events, in a trigger channel or in annotations"
            + f" ({reading})" * bool(reading)
            + "; name the trigger channel with --stim-channel, give a list with --stim-events, or "
            "state the stimulus rate with --rate; at rest, name the sources with --source-mm"
        )
    if count < LEAST_TRIALS:
        raise InputError(
            f"the recording has {count} {'stimulus' if count == 1 else 'stimuli'} (from "
            f"{recording.events}), too few to average; give one with at least {LEAST_TRIALS}, "
            "and preferably hundreds"
        )


def sum_responses(stream: Stream) -> EvokedSums:
    """Sum over the stimuli in one pass."""
    sums = sum(evoked_sums(data, stream.timing, start=start) for start, data in stream)
    assert isinstance(sums, EvokedSums)
    if np.asarray(sums.counts).max() < LEAST_TRIALS / 2:
        raise InputError("nearly all stimuli lie in spans marked bad; mark less of the recording")
    return sums


def stimulus_period(recording: Recording) -> float:
    """Return the usual samples between stimuli, or half an epoch if it does not hold two such."""
    if recording.continuous:
        return float(np.median(np.diff(recording.stimuli.onsets)))
    interval = float(np.median(np.diff(recording.stimuli.samples)))
    length = len(recording.instance.times)
    return interval if 8 <= interval <= length / 2 else length / 2
