"""The links between any time series: a table, an array, or channels of a recording."""

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from ..dynamics import white_noise
from ..dynamics.inputs import check_count, check_values
from ..io.bids import file_of
from ..io.events import Event, Stimuli, StimulusOptions, check_stimulus_options, choose
from ..io.measurement import keeps_rank, projected_rows, signal_cautions
from ..io.opening import is_recording
from ..io.output import PathLike
from ..io.overlaps import trials_repeat
from ..io.recording import as_recording, open_recording
from ..io.result import Result, make_result
from ..io.tables import Table, agreed_rate, frame_table, read_series
from ..io.trials import Trials, as_trials
from ..numerics import InputError, in_float64
from ..numerics.padding import padded_series
from ..timeseries import Timing, TimingOptions, fluctuations, remove_periodic, stimulus_timing
from ..timeseries.averages import baselined
from ..timeseries.conditions import LEAST_TRIALS, condition_numbers
from ..timeseries.timing import SHORTEST_RESPONSE
from ..timeseries.trials import remove_trial_mean
from .common.constants import gather_constants
from .common.couplings import LinkOptions, Series, begin_couplings, check_options
from .common.evoked import check_stimuli, sum_responses
from .common.link_variables import Variables, link_variables, prediction_variables
from .common.outputs import check_paper_output, write_for_paper
from .common.progress import Progress
from .common.stimulus_variables import caution_if_early, stimulus_settings, stimulus_variables
from .common.stream import Stream, recording_timing
from .common.variation import without_conditions, without_variation


class _Average(NamedTuple):
    """Waveforms (source, time), their times, and the trials' timing if all cover those."""

    waveforms: np.ndarray
    times: np.ndarray
    timing: Timing | None


@in_float64
def connect(
    data: Any,
    *,
    sfreq: float | None = None,
    columns: Sequence[str] | None = None,
    names: Sequence[Any] | None = None,
    event: Event = None,
    stim_channel: str | None = None,
    n_blocks: int | None = None,
    orders: Sequence[int] | None = None,
    method: str = "canonical",
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    stim_mask: int | None = None,
    stim_slope: str | None = None,
    stim_delay: float = 0.0,
    stim_events: Any = None,
    options: Any = (),
    noise: float | Sequence[float] | None = None,
    figures: str | None = None,
) -> Result:
    """Find and test the directed links between time series, in the series' own units.

    Parameters
    ----------
    data : array, trials, DataFrame, Table, source estimates, mne.io.Raw, mne.Epochs or path
        An array is (series, time) or (trial, series, time). A list or generator holds trials of any
        lengths, each (series, time) or an MNE source estimate. A path names a text table, a
        ``.npy`` or ``.mat`` file, FieldTrip's trials or a recording, and may be a ``BIDSPath``;
        ``mj.io.read_table`` has options for awkward files. A recording's projectors are applied.
        The mean of eight or more trials is taken for an evoked response, and removed with its
        variation between trials.
    sfreq : float
        The sampling rate in Hz, unless the data state it.
    columns : list of str, optional
        The columns or channels to use. By default, all columns or all good data channels.
    names : list of str or mne.Label, optional
        Names for the rows of an array.
    event, stim_channel, stim_mask, stim_slope, stim_delay, stim_events : optional
        As in `analyze`. If any is given, the response to those stimuli is removed. Of FieldTrip's
        trials, `event` chooses by the first column of ``trialinfo``.
    n_blocks : int, optional
        Samples of the past that the model sees. By default 50 ms and at least 16 samples, or up to
        2.5 times that if the network has later links.
    orders : list of int, optional
    method : {"canonical", "hankel", "var"}
        As in `identify`.
    n_resamples : int, optional
        Of the bands' block bootstrap: by default 1000, or 200 for more than eight series. With 0
        there are no bands and no tests.
    alpha : float
        The accepted chance of any false link.
    seed : int
        Of the resampling.
    out, overwrite, progress, options, figures
        As in `analyze`.
    noise : float or list of float, optional
        The share of the fluctuations' variance that is white noise of measurement, in all series or
        in each. It bounds the gains, which without it are only "at least" so much.

    Returns
    -------
    Result
        An ``xarray.Dataset`` with each link's response, delay in seconds and tests, indexed
        ``[target, source]``.

    Examples
    --------
    >>> link = mj.simulate.Link(0, 1, delay=0.03, width=0.008, gain=0.7)
    >>> series = mj.simulate.coupled_series([link], n_times=12000, sfreq=250)
    >>> result = mj.connect(series, sfreq=250, n_resamples=200, progress=False)
    >>> result["significant"].values.tolist()  # [target, source]
    [[False, False], [True, False]]
    """
    constants = gather_constants(options, ("timing", "measure", "network", "assess", "variation"))
    options = LinkOptions(n_blocks, orders, method, n_resamples, alpha, seed)
    stimulus = StimulusOptions(
        event, stim_channel, None, stim_mask, stim_slope, stim_delay, stim_events
    )
    check_options(options)
    check_stimulus_options(stimulus)
    check_paper_output(out, overwrite, figures, "connect")
    if sfreq is not None and not 0 < sfreq < np.inf:
        raise InputError(f"a sampling rate of {sfreq} Hz is impossible; give a positive one")
    steps = Progress(progress)
    if isinstance(data, str | os.PathLike) and not is_recording(data):
        stored = read_series(file_of(data), sfreq, columns)
        # FieldTrip's continuous data have their trigger among the channels.
        continuous = stimulus.given and isinstance(stored, Trials) and len(stored.data) == 1
        data, columns = (data, stored.names) if continuous else (stored, None)
    elif isinstance(data, pd.DataFrame):
        data, columns = frame_table(data, sfreq, columns), None
    if is_recording(data):
        series, average, variables, settings = _from_recording(
            data, sfreq, columns, stimulus, constants.timing, steps
        )
    else:
        variables, settings = {}, {}
        series, average = _from_trials(_as_trials(data, stimulus), sfreq, columns, steps)
    if names is not None:
        if len(names) != len(series.names):
            raise InputError(
                f"there are {len(names)} names for {len(series.names)} series; give one each"
            )
        series = series._replace(names=[str(getattr(name, "name", name)) for name in names])
    name, count = Counter(series.names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} series are named {name}; give each its own name")

    if average is not None:
        series, trials = without_variation(
            series, average.timing, average.waveforms, constants.variation, steps
        )
        variables |= trials
    if noise is not None:
        check_values(series.data, series.names, series.spans)
        known = white_noise(series.data, np.asarray(noise, float), spans=series.spans)
        series, settings["noise"] = series._replace(noise=known), noise
    found = begin_couplings(series, options, constants, steps)
    links, coords, link_settings = link_variables(series, found, options, steps)
    variables |= links
    if average is not None:
        caution_if_early(average.waveforms, average.times, series.names, steps)
        variables["source_average"] = (("source", "time"), average.waveforms)
        variables |= prediction_variables(found, average.waveforms)
        coords["time"] = ("time", average.times, {"units": "s"})
    settings |= link_settings | constants.settings | {"cautions": "\n".join(steps.cautions)}
    result = make_result("connect", variables, coords, settings)
    if out is not None:
        from ..viz.coupling_report import coupling_report  # Matplotlib loads only for a report

        write_for_paper(out, result, lambda: coupling_report(result), overwrite, figures, steps)
    return result


def _check_rate(stated: float | None, own: float | None) -> float:
    if not (rate := agreed_rate(stated, own)):
        raise InputError("the sampling rate is unknown; give it with --sfreq (sfreq= in Python)")
    return float(rate)


def _as_trials(data: Any, stimulus: StimulusOptions) -> Trials:
    """Return the trials of anything but a recording, and of those only the chosen conditions."""
    if isinstance(data, Table):
        data = Trials(list(data.data.reshape(-1, *data.data.shape[-2:])), data.names, data.sfreq)
    trials = data if isinstance(data, Trials) else as_trials(data)
    if not stimulus.given:
        return trials
    if trials.codes is None or trials.starts is None or stimulus._replace(event=None).given:
        held = "a table has no events" if trials.codes is None else "trials have no trigger channel"
        raise InputError(f"{held}; leave out the event and the options of the stimuli")
    labels = trials.codes.astype(str)
    kept = choose(Stimuli(trials.codes, labels, labels, "trialinfo"), stimulus.event)
    data = [trial for trial, chosen in zip(trials.data, kept, strict=True) if chosen]
    return trials._replace(data=data, starts=trials.starts[kept], codes=trials.codes[kept])


def _pick(available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the positions of the wanted names, matched exactly or else in any letter case."""
    picks = []
    for name in map(str, [wanted] if isinstance(wanted, str) else wanted):
        matches = [k for k, have in enumerate(available) if have == name] or [
            k for k, have in enumerate(available) if have.casefold() == name.casefold()
        ]
        if len(matches) != 1:
            listed = ", ".join(available[:12]) + ", ..." * (len(available) > 12)
            raise InputError(f"there is no single column or channel {name}; choose from {listed}")
        picks += matches
    return picks


def _from_trials(
    trials: Trials, sfreq: float | None, columns: Sequence[str] | None, progress: Progress
) -> tuple[Series, _Average | None]:
    picks = range(len(trials.names)) if columns is None else _pick(trials.names, columns)
    check_count(len(picks))
    rate, average = _check_rate(sfreq, trials.sfreq), None
    lengths = np.array([trial.shape[1] for trial in trials.data])
    ends = np.cumsum(lengths)
    joined = np.concatenate([trial[picks] for trial in trials.data], axis=1)
    spans = np.column_stack([ends - lengths, ends])[lengths > 0]
    if len(lengths) >= LEAST_TRIALS and np.isfinite(joined).all():
        starts = np.zeros(len(lengths)) if trials.starts is None else trials.starts
        firsts = np.round((starts - starts.min()) * rate).astype(int)
        places = np.arange(ends[-1]) + np.repeat(firsts - (ends - lengths), lengths)
        # Stretches of one recording, each under its own times, have no common response.
        if len(shared := np.flatnonzero(np.bincount(places) >= LEAST_TRIALS)):
            n_times = int(places.max()) + 1
            joined, mean = map(np.asarray, remove_trial_mean(joined, places, n_times, LEAST_TRIALS))
            if trials.codes is not None and (kinds := condition_numbers(trials.codes)).max() > 0:
                places += n_times * np.repeat(kinds + 1, lengths)
                found = remove_trial_mean(joined, places, int(places.max()) + 1, LEAST_TRIALS)
                joined = np.asarray(found[0])
            shown = np.arange(shared[0], shared[-1] + 1)
            timing = None
            if not (firsts.any() or np.ptp(lengths)) and lengths[0] >= SHORTEST_RESPONSE:
                timing = stimulus_timing(
                    spans[:, 0], joined.shape, sfreq=rate, spans=spans, epochs=True
                )
            average = _Average(mean[:, shown], starts.min() + shown / rate, timing)
    joined = padded_series(joined)
    if len(spans) == 1 and np.isfinite(joined).all():
        joined = np.asarray(remove_periodic(joined, spans=spans))
    series = Series(joined, spans, rate, [trials.names[k] for k in picks])
    if average is not None and trials_repeat(trials.data, picks):
        progress.caution(
            "The trials overlap, which makes every test too sure, so no link is significant. Pass "
            "MNE's Raw or Epochs, or cut the trials so that none reaches into the next."
        )
        series = series._replace(trusted=np.zeros(len(picks), bool), doubt="the trials overlap")
    return series, average


def _from_recording(
    source: Any,
    sfreq: float | None,
    columns: Sequence[str] | None,
    stimulus: StimulusOptions,
    options: TimingOptions,
    progress: Progress,
) -> tuple[Series, _Average | None, Variables, Variables]:
    instance = open_recording(source)
    kinds = dict.fromkeys(("meg", "eeg", "seeg", "ecog", "dbs", "csd", "fnirs"), True)
    if columns is not None:
        picks = np.array(_pick(instance.ch_names, columns), np.int64)
    elif not len(picks := mne.pick_types(instance.info, ref_meg=False, **kinds)):
        raise InputError("the recording has no good MEG or EEG channels; name some with --column")
    check_count(len(picks))
    recording = as_recording(instance, picks, find_events=stimulus.given, **stimulus._asdict())
    projection = projected_rows(instance.info, picks)
    if projection is None or keeps_rank(projection[1], picks):
        recording = dataclasses.replace(recording, projection=projection)
    else:
        progress.caution(
            "The recording's projectors were not applied, since they would make these channels "
            "collinear; to have them applied, choose fewer with --column."
        )
    for caution in *signal_cautions(instance.info), *recording.stimuli.cautions:
        progress.caution(caution)
    rate = _check_rate(sfreq, recording.sfreq)
    if evoked := stimulus.given or len(recording.onsets) >= LEAST_TRIALS:
        check_stimuli(recording)
    timing = recording_timing(recording, options, stimuli=evoked)
    stream, average = Stream(recording, timing, None, progress), None
    if evoked:
        response, times = sum_responses(stream).average, timing.plan.times
        pieces = [fluctuations(data, timing, response, start=start) for start, data in stream]
        average = _Average(np.asarray(baselined(response, times < 0)), times, timing)
    else:
        pieces = [data for _, data in stream]
    rows = padded_series(np.concatenate(pieces, axis=1))
    if recording.continuous:
        rows = np.asarray(remove_periodic(rows, spans=recording.spans))
    series = Series(rows, recording.spans, rate, recording.names, lowpass=instance.info["lowpass"])
    if evoked:
        series = without_conditions(series, recording, timing)
    settings = stimulus_settings(recording) | {"mains": stream.mains}
    return series, average, stimulus_variables(recording), settings
