"""The sources' whole series as a result's variables, for `io.to_mne_raw` and `io.to_mne_epochs`."""

from ...io.recordings.recording import Recording
from ..common.link_variables import Variables
from .extraction import Extraction, joined_series, run_starts, series_timing
from .prepare import Prepared


def series_variables(prepared: Prepared, extraction: Extraction) -> Variables:
    """Filter the runs once more, with their responses left in, and lay them end to end."""
    recordings = [run.stream.recording for run in prepared.runs]
    series = joined_series(prepared, extraction, responses=True)
    data = series.data[:, : series.spans[-1, 1]]
    variables: Variables = {
        "series": (("source", "sample"), data, {"units": extraction.unit}),
        "series_span": (("span", "span_end"), series.spans),
    }
    if not prepared.summary.plan.resting:
        labels = [label or "stimulus" for one in recordings for label in one.labels.tolist()]
        variables["stimulus_sample"] = "stimulus", series_timing(prepared).onsets
        variables["stimulus_event"] = "stimulus", labels
    if all(map(_was_raw, recordings)):
        variables["run_start"] = "run", run_starts(prepared)
        variables["run_first_samp"] = "run", [one.instance.first_samp for one in recordings]
    return variables


def _was_raw(recording: Recording) -> bool:
    """Epochs that overlap are continuous once joined, but not on the recording's clock."""
    return recording.continuous and recording.stimuli.origin != "epochs"
