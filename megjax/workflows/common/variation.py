"""The steps that rid series of what differs between trials, and what a result says of those."""

import numpy as np
from jaxtyping import ArrayLike

from ...dynamics import VariationOptions
from ...dynamics.series.variation import first_trials, padded_variation
from ...io.recordings.recording import Recording
from ...numerics.tracing import to_host
from ...timeseries import Timing, remove_conditions
from ...timeseries.evoked.conditions import condition_numbers
from .couplings import Series

_TRIALS = ("source", "stimulus")


def without_conditions(series: Series, recording: Recording, timing: Timing) -> Series:
    """Remove each kind of event's own response, if there are several kinds, chosen or not."""
    onsets, kinds = recording.conditions
    if not condition_numbers(kinds).max(initial=0):
        return series
    return series._replace(data=np.asarray(remove_conditions(series.data, timing, onsets, kinds)))


def without_variation(
    series: Series, timing: Timing, responses: ArrayLike, options: VariationOptions
) -> Series:
    """Return the series without that variation, and with their single trials."""
    found = to_host(padded_variation(series.data, timing, responses, options))
    found = first_trials(found, len(timing.onsets))
    seconds = {"units": "s"}
    trials = {
        "trial_amplitude": (_TRIALS, found.amplitude),
        "trial_latency": (_TRIALS, found.latency, seconds),
        "trial_amplitude_error": ("source", found.amplitude_error),
        "trial_latency_error": ("source", found.latency_error, seconds),
        "trials_vary": ((), found.vary),
    }
    evoked = timing, np.asarray(responses)
    return series._replace(data=np.asarray(found.series), evoked=evoked, trials=trials)
