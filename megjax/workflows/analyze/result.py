"""The result of `analyze`: its labelled arrays, and its folder."""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from ...inverse.filters.series import series_reach
from ...io.results.result import Result, make_result
from ...io.sensors.checks import placement_settings
from ...numerics.padding import doubled_to
from ...numerics.tracing import to_host
from ...timeseries.evoked.averages import baselined, waveforms
from ...timeseries.rhythms import erd_ers
from ...timeseries.timing.stimuli import round_interval
from ..common.couplings import Couplings, Series
from ..common.link_variables import (
    Variables,
    link_variables,
    no_link_variables,
    prediction_variables,
)
from ..common.outputs import output_folder, write_for_paper
from ..common.progress import Progress
from ..common.stimulus_variables import caution_if_early, stimulus_settings, stimulus_variables
from ..settings import Settings
from .extraction import Extraction, series_timing
from .kept_series import series_variables
from .prepare import Prepared
from .quality import quality_variables
from .runs import run_variables

_FILES = "stim_events", "side_files", "movement", "calibration", "positions"
_RHYTHM_INTERVAL = 1.0  # seconds between stimuli, below which rhythms have no time to recover
_RHYTHMS = np.arange(8.0, 41.0, 2.0)  # Hz
_PARTS_OF_THE_MODEL = "model_transition", "model_gain", "model_output"


def analysis_folder(recording: Any, settings: Settings, kind: str) -> AbstractContextManager[None]:
    """Claim the output folder, which must not replace an input."""
    inputs = [recording, *(getattr(settings, name) for name in _FILES)]
    return output_folder(settings.out, settings.overwrite, kind, inputs, settings.figures)


def write_analysis(
    result: Result, prepared: Prepared, settings: Settings, progress: Progress
) -> None:
    if settings.out is not None:
        from ...viz.reports.couplings import coupling_report  # Matplotlib loads only for a report

        head, anatomy = prepared.geometry.head, prepared.geometry.anatomy
        report = partial(coupling_report, result, prepared.used_sensors, head, anatomy)
        write_for_paper(settings.out, result, report, settings.figures, progress)


def labelled_result(
    prepared: Prepared,
    extraction: Extraction,
    series: Series,
    couplings: Couplings | None,
    settings: Settings,
    progress: Progress,
) -> Result:
    """Label all that is known of the sources and, if there are several, of their links."""
    variables, coords, used = _source_variables(prepared, extraction)
    responses = variables["source_average"][1] if "source_average" in variables else None
    if responses is not None:
        # The peaks of sources without a response are noise.
        evoked = np.asarray(True if extraction.sources is None else extraction.sources.evoked)
        caution_if_early(responses * evoked[..., None], coords["time"][1], series.names, progress)
        variables |= (series.trials or {}) | _rhythm_variables(prepared, series)
    if settings.keep_series:
        progress.step("Keeping the sources' series")
        variables |= series_variables(prepared, extraction)
    if couplings is None:
        progress.caution("There is only one source, so there are no links.")
        links, used_for_links = no_link_variables(series), {"sfreq": series.sfreq}
    else:
        links, used_for_links = link_variables(series, couplings, settings, progress)
        if responses is not None:
            links |= prediction_variables(couplings, responses)
    attributes = settings.attributes() | used | used_for_links
    attributes["cautions"] = "\n".join(progress.cautions)
    result = make_result("analyze", variables | links, coords, attributes)
    return result.isel(channel=prepared.used)


def without_others(result: Result, count: int) -> Result:
    """Cut the last `count` sources out of a result, but for their places."""
    if not count:
        return result
    places = ("other", "xyz"), result["position"].values[-count:], {"units": "m"}
    shown = result.isel(source=slice(-count), target=slice(-count))
    shown = shown.drop_vars(_PARTS_OF_THE_MODEL).assign(other_position=places)
    return shown.assign_attrs(n_sources=shown.sizes["source"])


def _source_variables(
    prepared: Prepared, extraction: Extraction
) -> tuple[Variables, Variables, Variables]:
    """Return the variables, the coordinates and the settings of the average and its sources."""
    recording, plan = prepared.stream.recording, prepared.summary.plan
    variables = {} if plan.resting else _response_variables(prepared, extraction)
    if prepared.pooled:
        variables |= run_variables(prepared)
    else:
        variables |= stimulus_variables(recording) | quality_variables(prepared.quality, plan)
    coords: Variables = {
        "xyz": ["x", "y", "z"],
        "channel": list(prepared.sensors.names),
        "channel_kind": ("channel", list(prepared.sensors.kinds)),
    }
    if not plan.resting:
        coords["time"] = ("time", plan.times, {"units": "s"})
    settings = {
        "n_sources": len(extraction.names),
        **stimulus_settings(recording),
        "n_stimuli": prepared.n_stimuli,
        "n_runs": len(prepared.runs),
        "window": None if plan.resting else plan.times[slice(*plan.window)][[0, -1]],
        "mains": prepared.stream.mains,
        "rank": int(prepared.summary.white.rank),
        **prepared.geometry.settings,
        **prepared.quality.corrections.attributes,
        **placement_settings(prepared.geometry.info),
    }
    if (sources := extraction.sources) is not None:
        positions = np.array(sources.positions)
        if extraction.given is not None:
            count = len(extraction.given.names)
            variables["fitted_position"] = (("source", "xyz"), sources.positions, {"units": "m"})
            variables["given"] = ("source", np.arange(len(positions)) < count)
            positions[:count] = extraction.given.positions
            settings["frame"] = extraction.given.frame
            settings["directions"] = "fitted" if extraction.given.directions is None else "given"
        variables["position"] = (("source", "xyz"), positions, {"units": "m"})
        variables["orientation"] = (("source", "xyz"), sources.directions)
        variables["source_pattern"] = (("source", "channel"), sources.patterns.T)
        radius = {"units": "m", "long_name": "within"}
        variables["confidence_radius"] = ("source", sources.confidence_radius, radius)
        assert prepared.head is not None
        lowest = np.asarray(extraction.filters.filters)[0]  # That band holds most of a link.
        reach = np.asarray(series_reach(lowest, sources.positions, prepared.sensors, prepared.head))
        variables["reach"] = ("source", reach, {"units": "m", "long_name": "series reaches"})
        variables["reliable"] = ("source", sources.reliable)
        variables["evoked"] = ("source", sources.evoked)
        variables["gof"] = ((), sources.gof)
        variables |= prepared.geometry.place_variables(positions)
    if extraction.linked is not None:
        variables["linked_position"] = (("point", "xyz"), extraction.linked[0], {"units": "m"})
        variables["linked_evidence"] = ("point", extraction.linked.evidence)
    if extraction.places is not None:
        variables["sensor_position"] = (("source", "xyz"), extraction.places, {"units": "m"})
        settings["pairs"] = extraction.names
    if (parts := extraction.components) is not None:
        coords["component"] = parts.numbers
        variables["component_pattern"] = (("component", "channel"), parts.patterns.T)
        for name in ("score", "agreement", "similarity"):
            variables[f"component_{name}"] = ("component", getattr(parts, name))
        settings |= {"components": parts.numbers, "lags": parts.lags, "n_lags": len(parts.lags)}
    return variables, coords, settings


def _response_variables(prepared: Prepared, extraction: Extraction) -> Variables:
    plan = prepared.summary.plan
    average = baselined(prepared.average, plan.times < 0)
    rows, peaks = to_host(waveforms(extraction.filters.broadband, average, plan.window))
    return {
        "average": (("channel", "time"), np.asarray(average)),
        "source_average": (("source", "time"), rows, {"units": extraction.unit}),
        "peak_amplitude": (
            "source",
            rows[np.arange(len(peaks)), peaks],
            {"units": extraction.unit, "long_name": "evoked peak"},
        ),
        "peak_latency": ("source", plan.times[peaks], {"units": "s", "long_name": "at"}),
    }


def _rhythm_variables(prepared: Prepared, series: Series) -> Variables:
    """Return each source's ERD/ERS, where the stimuli are far enough apart and leave a baseline."""
    recording, plan = prepared.stream.recording, prepared.summary.plan
    first, length = plan.first, plan.length
    interval = length
    if recording.continuous:
        interval = round_interval(np.diff(recording.stimuli.onsets), series.sfreq)
        first = -round(0.6 * series.sfreq)
        length = min(interval, round(3 * series.sfreq)) - first
    frequencies = _RHYTHMS[0.4 * series.sfreq > _RHYTHMS]
    starts = series_timing(prepared).onsets + first
    span = np.searchsorted(series.spans[:, 0], starts, "right") - 1
    starts = starts[(span >= 0) & (starts + length <= series.spans[span, 1])]
    tmin = first / series.sfreq
    if (
        interval < _RHYTHM_INTERVAL * series.sfreq
        or tmin > -0.35
        or min(len(starts), len(frequencies)) < 4
    ):
        return {}
    # Trials of zeros change no ratio of powers, and let recordings share their compiled code.
    trials = np.zeros((doubled_to(len(starts)), len(series.data), length))
    trials[: len(starts)] = [series.data[:, start : start + length] for start in starts]
    found = erd_ers(trials, series.sfreq, frequencies, baseline=(max(tmin, -0.35), -0.1), tmin=tmin)
    change = np.where(found.valid, found.change, np.nan)
    return {
        "erd_ers": (("source", "rhythm", "trial_time"), change),
        "rhythm": ("rhythm", frequencies, {"units": "Hz"}),
        "trial_time": ("trial_time", np.asarray(found.times), {"units": "s"}),
    }
