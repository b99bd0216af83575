"""The steps that rid series of what differs between trials, and what a result says of those."""

import numpy as np
from jaxtyping import ArrayLike

from ...dynamics import VariationOptions
from ...dynamics.variation import MOST_SERIES, first_trials, padded_variation
from ...io.recording import Recording
from ...numerics.tracing import to_host
from ...timeseries import Timing, remove_conditions
from ...timeseries.conditions import condition_numbers
from .couplings import Series
from .link_variables import Variables
from .progress import Progress

_TRIALS = ("source", "stimulus")


def without_conditions(series: Series, recording: Recording, timing: Timing) -> Series:
    """Remove each kind of event's own response, if there are several kinds, chosen or not."""
    onsets, kinds = recording.conditions
    if not condition_numbers(kinds).max(initial=0):
        return series
    return series._replace(data=np.asarray(remove_conditions(series.data, timing, onsets, kinds)))


def without_variation(
    series: Series,
    timing: Timing | None,
    responses: ArrayLike,
    options: VariationOptions,
    progress: Progress,
) -> tuple[Series, Variables]:
    """Return the series and their single trials. Trials of unequal times have no `timing`."""
    if timing is None or len(series.names) > MOST_SERIES:
        if options.remove:
            progress.caution(
                "A response that varies between trials can pass for a link. That variation is "
                f"removed only from up to {MOST_SERIES} series whose trials cover the same times; "
                "distrust a delay that equals the difference of two latencies."
            )
        return series, {}
    found = to_host(padded_variation(series.data, timing, responses, options))
    found = first_trials(found, len(timing.onsets))
    seconds = {"units": "s"}
    return series._replace(data=np.asarray(found.series), evoked=(timing, np.asarray(responses))), {
        "trial_amplitude": (_TRIALS, found.amplitude),
        "trial_latency": (_TRIALS, found.latency, seconds),
        "trial_amplitude_error": ("source", found.amplitude_error),
        "trial_latency_error": ("source", found.latency_error, seconds),
        "trials_vary": ((), found.vary),
    }
